"""Aloha (Oliehoek, Whiteson and Spaan, 2013).

The `agents` are islands in a line, each with a backlog of up to two packets, at first none. A send
succeeds, and takes a packet off, if no neighbour sends; one from an empty queue still jams. Then a
packet arrives with probability 0.6, except after a successful send from an empty queue. The team
pays 1 for each packet that is left. An island hears whether none, one or more of itself and its
neighbours sent, rightly with probability 0.9.
"""

from decpomdp.envs.models.model import Model
from decpomdp.envs.models.scene import Scene, Sprite
from decpomdp.envs.problems.components import (
    Actions,
    Chances,
    Levels,
    check_team,
    from_components,
)

ACTIONS = ("send", "idle")
OBSERVATIONS = ("silence", "one", "collision")
CAPACITY, ARRIVAL = 2, 0.6
HEARING = ((0.9, 0.05, 0.05), (0.05, 0.9, 0.05), (0.05, 0.05, 0.9))  # [senders, observation]
MOST_AGENTS = 5


def aloha(*, agents: int = 3) -> Model:
    check_team(agents, MOST_AGENTS)

    def changes(backlogs: Levels, actions: Actions) -> Chances:
        return [
            _next_backlog(backlog, actions[island] == "send" and _senders(actions, island) == 1)
            for island, backlog in enumerate(backlogs)
        ]

    def views(backlogs: Levels, actions: Actions) -> Chances:
        return [HEARING[min(_senders(actions, island), 2)] for island in range(agents)]

    return from_components(
        [[1.0] + [0.0] * CAPACITY] * agents,
        changes,
        views,
        actions=[ACTIONS] * agents,
        observations=[OBSERVATIONS] * agents,
        cost_of_arriving=sum,
        state_name=lambda backlogs: "b" + "".join(map(str, backlogs)),
        scene=scene,
    )


def _senders(actions: Actions, island: int) -> int:
    """How many of this island and its neighbours send."""
    return actions[max(island - 1, 0) : island + 2].count("send")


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
