"""The multi-access broadcast channel (Hansen, Bernstein and Zilberstein, 2004).

Agents share one channel, and each has a buffer for one message, which refills at random. A message
that is sent alone earns a reward, and two or more sends collide. Each agent gets a noisy
observation of whether there was a collision.

The full rules are in docs/problems.md#broadcast.
"""

import itertools
from collections.abc import Iterator

from decpomdp.core import limits
from decpomdp.core.errors import probability, unknown, whole_number
from decpomdp.envs.builders.rules import Result, coin, independent
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.scene import Scene, Sprite

ACTIONS = ("send", "wait")
OBSERVATIONS = ("Collision", "No-Collision")
RULES = ("file", "paper")

Buffers = tuple[int, ...]  # 1 where an agent holds a message


def broadcast(
    *,
    agents: int = 2,
    rules: str = "file",
    first_arrival: float = 0.9,
    other_arrival: float = 0.1,
    accuracy: float = 0.9,
    reward: float = 1.0,
) -> Model:
    whole_number("agents", agents, 1, limits.AGENTS)
    limits.check_entries(14**agents)  # for each agent, 7 transitions by 2 observations
    if rules not in RULES:
        raise unknown("rules", rules, RULES)
    arrivals = [probability("first_arrival", first_arrival)]
    arrivals += [probability("other_arrival", other_arrival)] * (agents - 1)
    probability("accuracy", accuracy)
    joint_observations = {  # by whether there was a collision
        False: independent([coin(*OBSERVATIONS, 1 - accuracy)] * agents),
        True: independent([coin(*OBSERVATIONS, accuracy)] * agents),
    }

    def outcomes(buffers: Buffers, actions: tuple[str, ...]) -> Iterator[Result]:
        senders = [agent for agent, action in enumerate(actions) if action == "send"]
        if rules == "paper":
            senders = [agent for agent in senders if buffers[agent]]
        collision = len(senders) > 1
        delivered = len(senders) == 1 and buffers[senders[0]]
        emptied = [] if collision and rules == "paper" else senders
        refills = [
            coin(1, 0, 1.0 if buffers[agent] and agent not in emptied else arrivals[agent])
            for agent in range(agents)
        ]
        for next_buffers, chance in independent(refills):
            for observations, likelihood in joint_observations[collision]:
                yield next_buffers, observations, chance * likelihood, reward * delivered

    return Model.from_rules(
        (1,) * agents,
        outcomes,
        actions=[ACTIONS] * agents,
        observations=[OBSERVATIONS] * agents,
        states=itertools.product((0, 1), repeat=agents),
        state_name=lambda buffers: "S" + "".join(map(str, buffers)),
        scene=scene,
    )


def scene(buffers: Buffers, actions: tuple[str, ...]) -> Scene:
    """Draw each agent above its buffer. It faces up if it has just sent."""
    sprites = [Sprite("message", 1, agent) for agent, full in enumerate(buffers) if full]
    for agent, action in enumerate(actions or ["wait"] * len(buffers)):
        sprites.append(Sprite("agent", 0, agent, agent, "N" if action == "send" else ""))
    return Scene(2, len(buffers), sprites)
