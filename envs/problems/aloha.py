"""Aloha (Oliehoek, Whiteson and Spaan, 2013).

Islands in a line each have a backlog of packets, and the team pays for every packet that waits. A
send succeeds only if no neighbour sends too. An island gets a noisy observation of how many sent,
among itself and its neighbours.

The full rules are in docs/problems.md#aloha.
"""

from functools import partial
from typing import Any

from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.scene import Scene, Sprite
from decpomdp.envs.problems.factors import (
    ActionNames,
    VariableValues,
    checked_team,
    factor,
    neighbourhood,
)

ACTIONS = ("send", "idle")
OBSERVATIONS = ("silence", "one", "collision")
MAX_BACKLOG = 2
ARRIVAL_PROBABILITY = 0.6
# [senders nearby: none, one or more, observation]
OBSERVATION_TABLE = ((0.9, 0.05, 0.05), (0.05, 0.9, 0.05), (0.05, 0.05, 0.9))
BACKLOGS = range(MAX_BACKLOG + 1)


def aloha(*, agents: int = 3) -> FactoredModel:
    team = checked_team(agents)
    queues = {agent: f"backlog_{island}" for island, agent in enumerate(team)}
    nearby_actions = {
        agent: dict.fromkeys(neighbourhood(team, island), ACTIONS)
        for island, agent in enumerate(team)
    }

    def transition(agent: str, parents: dict[str, Any]) -> list[float]:
        sent_alone = parents[agent] == "send" and _senders(parents) == 1
        return _next_backlog(parents[queues[agent]], sent_alone)

    def observation(parents: dict[str, Any]) -> tuple[float, ...]:
        return OBSERVATION_TABLE[min(_senders(parents), 2)]

    return FactoredModel(
        start={
            queue: {f"b{backlog}": backlog == 0 for backlog in BACKLOGS}
            for queue in queues.values()
        },
        actions=dict.fromkeys(team, ACTIONS),
        transitions={
            queue: factor({queue: BACKLOGS, **nearby_actions[agent]}, partial(transition, agent))
            for agent, queue in queues.items()
        },
        observations={
            agent: (*factor(nearby_actions[agent], observation), OBSERVATIONS) for agent in team
        },
        rewards=[([f"{queue}'"], [-backlog for backlog in BACKLOGS]) for queue in queues.values()],
        scene=scene,
    )


def _senders(parents: dict[str, Any]) -> int:
    return [*parents.values()].count("send")


def _next_backlog(backlog: int, sent: bool) -> list[float]:
    chances = [0.0] * (MAX_BACKLOG + 1)
    chances[max(backlog - sent, 0)] += 1 - ARRIVAL_PROBABILITY
    chances[min(backlog - sent + 1, MAX_BACKLOG)] += ARRIVAL_PROBABILITY
    return chances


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
