"""Aloha (Oliehoek, Whiteson and Spaan, 2013).

Its rules are in docs/problems.md#aloha.
"""

from functools import partial
from typing import Any

from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.scene import Scene, Sprite
from decpomdp.envs.problems.factors import Actions, Levels, around, factor, team_of

ACTIONS = ("send", "idle")
OBSERVATIONS = ("silence", "one", "collision")
CAPACITY, ARRIVAL = 2, 0.6
HEARING = ((0.9, 0.05, 0.05), (0.05, 0.9, 0.05), (0.05, 0.05, 0.9))  # [senders, observation]
BACKLOGS = range(CAPACITY + 1)


def aloha(*, agents: int = 3) -> FactoredModel:
    team = team_of(agents)
    queues = {agent: f"backlog_{island}" for island, agent in enumerate(team)}
    near = {
        agent: dict.fromkeys(around(team, island), ACTIONS) for island, agent in enumerate(team)
    }

    def change(agent: str, given: dict[str, Any]) -> list[float]:
        return _next_backlog(given[queues[agent]], given[agent] == "send" and _senders(given) == 1)

    def hearing(given: dict[str, Any]) -> tuple[float, ...]:
        return HEARING[min(_senders(given), 2)]

    return FactoredModel(
        start={queue: {f"b{own}": own == 0 for own in BACKLOGS} for queue in queues.values()},
        actions=dict.fromkeys(team, ACTIONS),
        transitions={
            queue: factor({queue: BACKLOGS, **near[agent]}, partial(change, agent))
            for agent, queue in queues.items()
        },
        observations={agent: (*factor(near[agent], hearing), OBSERVATIONS) for agent in team},
        rewards=[([f"{queue}'"], [-own for own in BACKLOGS]) for queue in queues.values()],
        scene=scene,
    )


def _senders(given: dict[str, Any]) -> int:
    return [*given.values()].count("send")


def _next_backlog(backlog: int, sent: bool) -> list[float]:
    chances = [0.0] * (CAPACITY + 1)
    chances[max(backlog - sent, 0)] += 1 - ARRIVAL
    chances[min(backlog - sent + 1, CAPACITY)] += ARRIVAL
    return chances


def scene(backlogs: Levels, actions: Actions) -> Scene:
    """Each agent stands above its packets, and faces up if it has just sent."""
    sprites = [
        Sprite("message", 1 + place, island)
        for island, backlog in enumerate(backlogs)
        for place in range(backlog)
    ]
    for island, action in enumerate(actions or ["idle"] * len(backlogs)):
        sprites.append(Sprite("agent", 0, island, island, "N" if action == "send" else ""))
    return Scene(1 + CAPACITY, len(backlogs), sprites)
