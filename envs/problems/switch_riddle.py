"""The switch riddle (Foerster and others, 2016).

Each day one agent, drawn at random, visits a room. The room's light is the agents' only way to
communicate. The visitor may switch it, or tell that all have been there. Telling ends the episode,
with a reward of 1 if it is true and -1 if not.

The full rules are in docs/problems.md#small-games.
"""

from collections.abc import Iterator
from typing import NamedTuple

from decpomdp.core.errors import whole_number
from decpomdp.envs.builders.rules import Result
from decpomdp.envs.models.model import Model

ACTIONS = ("none", "on", "off", "tell")
MAX_AGENTS = 6


class Room(NamedTuple):
    """The state on one day. After an agent has told, the state is None."""

    visitor: int
    light: bool
    visited: frozenset[int]  # the agents who have been in the room, with today's visitor


def switch_riddle(*, agents: int = 3) -> Model:
    team = range(whole_number("agents", agents, 1, MAX_AGENTS))

    def observe(room: Room) -> list[str]:
        inside = "light-on" if room.light else "light-off"
        return [inside if agent == room.visitor else "outside" for agent in team]

    def outcomes(room: Room, actions: tuple[str, ...]) -> Iterator[Result]:
        action = actions[room.visitor]
        if action == "tell":
            yield None, ["outside"] * agents, 1, 1 if len(room.visited) == agents else -1
            return
        light = room.light if action == "none" else action == "on"
        for visitor in team:
            next_room = Room(visitor, light, room.visited | {visitor})
            yield next_room, observe(next_room), 1 / agents, 0

    return Model.from_rules(
        {Room(visitor, False, frozenset([visitor])): 1 / agents for visitor in team},
        outcomes,
        actions=[ACTIONS] * agents,
        observations=[("outside", "light-off", "light-on")] * agents,
        first_observations=observe,
        terminal=lambda room: room is None,
        legal=lambda room, agent: ACTIONS if agent == room.visitor else ["none"],
        state_name=state_name,
    )


def state_name(room: Room | None) -> str:
    if room is None:
        return "over"
    visited = "".join(map(str, sorted(room.visited)))
    return f"visitor-{room.visitor}_light-{'on' if room.light else 'off'}_been-{visited}"
