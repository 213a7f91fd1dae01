"""The switch riddle (Foerster and others, 2016).

Its rules are in docs/problems.md#small-games.
"""

from collections.abc import Iterator
from typing import NamedTuple

from decpomdp.core.errors import whole_number
from decpomdp.envs.builders.rules import Result
from decpomdp.envs.models.model import Model

ACTIONS = ("none", "on", "off", "tell")
MOST_AGENTS = 6


class Room(NamedTuple):
    visitor: int
    light: bool
    been: frozenset[int]  # the visitor too


def switch_riddle(*, agents: int = 3) -> Model:
    team = range(whole_number("agents", agents, 1, MOST_AGENTS))

    def views(room: Room) -> list[str]:
        inside = "light-on" if room.light else "light-off"
        return [inside if agent == room.visitor else "outside" for agent in team]

    def outcomes(room: Room, actions: tuple[str, ...]) -> Iterator[Result]:
        action = actions[room.visitor]
        if action == "tell":
            yield None, ["outside"] * agents, 1, 1 if len(room.been) == agents else -1
            return
        for visitor in team:
            light = room.light if action == "none" else action == "on"
            following = Room(visitor, light, room.been | {visitor})
            yield following, views(following), 1 / agents, 0

    return Model.from_rules(
        {Room(visitor, False, frozenset([visitor])): 1 / agents for visitor in team},
        outcomes,
        actions=[ACTIONS] * agents,
        observations=[("outside", "light-off", "light-on")] * agents,
        first_observations=views,
        terminal=lambda room: room is None,
        legal=lambda room, agent: ACTIONS if agent == room.visitor else ["none"],
        state_name=_name,
    )


def _name(room: Room | None) -> str:
    if room is None:
        return "over"
    been = "".join(map(str, sorted(room.been)))
    return f"visitor-{room.visitor}_light-{'on' if room.light else 'off'}_been-{been}"
