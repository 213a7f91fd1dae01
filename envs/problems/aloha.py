"""Aloha (Oliehoek, Whiteson and Spaan, 2013).

Islands in a line each have a backlog of packets, and the team pays for every packet that waits. A
send succeeds only if no neighbour sends too. An island gets a noisy observation of how many sent,
among itself and its neighbours.

The full rules are in docs/problems.md#aloha.
"""

from functools import partial

import numpy as np

from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.scene import Scene, Sprite
from decpomdp.envs.problems.factors import (
    ActionNames,
    Chances,
    VariableValues,
    checked_team,
    either,
    neighbourhood,
)

ACTIONS = ("send", "idle")
OBSERVATIONS = ("silence", "one", "collision")
MAX_BACKLOG = 2
ARRIVAL_PROBABILITY = 0.6
# [senders nearby: none, one or more, observation]
OBSERVATION_TABLE = ((0.9, 0.05, 0.05), (0.05, 0.9, 0.05), (0.05, 0.05, 0.9))
BACKLOGS = [f"b{backlog}" for backlog in range(MAX_BACKLOG + 1)]


def aloha(*, agents: int = 3) -> FactoredModel:
    team = checked_team(agents)
    queues = [f"backlog_{island}" for island in range(agents)]
    # By the place of an island's own action among those of its neighbourhood.
    transitions = partial(_next_backlog, 0), partial(_next_backlog, 1)
    return FactoredModel(
        start={queue: {backlog: backlog == "b0" for backlog in BACKLOGS} for queue in queues},
        actions=dict.fromkeys(team, ACTIONS),
        transitions={
            queue: ([queue, *neighbourhood(team, island)], transitions[island > 0])
            for island, queue in enumerate(queues)
        },
        observations={
            agent: (neighbourhood(team, island), _observation, OBSERVATIONS)
            for island, agent in enumerate(team)
        },
        rewards=[([f"{queue}'"], -np.arange(len(BACKLOGS))) for queue in queues],
        scene=scene,
    )


def _next_backlog(place: int, backlog: str, *nearby: str) -> Chances:
    sent = nearby[place] == "send" and nearby.count("send") == 1
    left = BACKLOGS.index(backlog) - sent
    return either(ARRIVAL_PROBABILITY, BACKLOGS[min(left + 1, MAX_BACKLOG)], BACKLOGS[max(left, 0)])


def _observation(*nearby: str) -> dict[str, float]:
    return dict(zip(OBSERVATIONS, OBSERVATION_TABLE[min(nearby.count("send"), 2)], strict=True))


def scene(backlogs: VariableValues, actions: ActionNames) -> Scene:
    """Draw each agent above its packets. It faces up if it has just sent."""
    sprites = [
        Sprite("message", 1 + packet, island)
        for island, backlog in enumerate(backlogs)
        for packet in range(backlog)
    ]
    for island, action in enumerate(actions or ["idle"] * len(backlogs)):
        sprites.append(Sprite("agent", 0, island, island, "N" if action == "send" else ""))
    return Scene(1 + MAX_BACKLOG, len(backlogs), sprites)
