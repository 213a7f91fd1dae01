"""k-out-of-4 maintenance (Bhustali, Morato, Papakonstantinou and Andriotis, 2026).

Its rules are in docs/problems.md#maintenance.
"""

from typing import Any, NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.core.errors import whole_number
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.scene import Scene, Sprite
from decpomdp.envs.problems.factors import Actions, Levels, factor, team_of

ACTIONS = ("nothing", "replace", "inspect")
CONDITIONS = ("good", "worn", "failed")
START = (0.6, 0.4, 0.0)
CALL_OUT_COST, DOWN_COST, DISCOUNT = 4.0, 750.0, 0.8


class Component(NamedTuple):
    wears: float  # from good to worn
    fails: float  # from worn to failed
    replace_cost: float
    inspect_cost: float
    accuracy: float  # of inspecting a component that works
    reliability: float  # of replacing, and of inspecting one that has failed

    def changes(self, action: str) -> Floats:
        """[condition, next condition]"""
        wears, fails = self.wears, self.fails
        wear = np.array([[1 - wears, wears, 0], [0, 1 - fails, fails], [0, 0, 1]])
        renewed = self.reliability if action == "replace" else 0.0
        return np.asarray(renewed * wear[0] + (1 - renewed) * wear)

    def views(self, action: str) -> Floats:
        """[next condition, observation]"""
        if action != "inspect":
            return np.full((3, 3), 1 / 3)
        right, wrong, found = self.accuracy, 1 - self.accuracy, self.reliability
        return np.array([[right, wrong, 0], [wrong / 2, right, wrong / 2], [0, 1 - found, found]])

    def cost(self, action: str) -> float:
        return {"replace": self.replace_cost, "inspect": self.inspect_cost}.get(action, 0.0)


COMPONENTS = (
    Component(0.18, 0.13, 50, 5, 0.8, 0.95),
    Component(0.28, 0.22, 30, 3, 0.85, 0.9),
    Component(0.21, 0.15, 80, 8, 0.9, 0.98),
    Component(0.28, 0.22, 90, 4, 0.9, 1.0),
)


def maintenance(*, k: int = 2) -> FactoredModel:
    team = team_of(len(COMPONENTS))
    whole_number("k", k, 1, len(team))
    parts = [f"component_{index}" for index in range(len(team))]
    transitions, observations, rewards = {}, {}, list[tuple[list[str], Any]]()
    for agent, part, own in zip(team, parts, COMPONENTS, strict=True):
        transitions[part] = ([agent, part], [*map(own.changes, ACTIONS)])
        observations[agent] = ([agent, f"{part}'"], [*map(own.views, ACTIONS)], CONDITIONS)
        rewards.append(([agent], [-own.cost(action) for action in ACTIONS]))

    def call_out(actions: dict[str, str]) -> float:
        return -CALL_OUT_COST * any(own != "nothing" for own in actions.values())

    def outage(conditions: dict[str, str]) -> float:
        return -DOWN_COST * (sum(own != "failed" for own in conditions.values()) < k)

    rewards.append(factor(dict.fromkeys(team, ACTIONS), call_out))
    rewards.append(factor(dict.fromkeys(parts, CONDITIONS), outage))
    start = {part: dict(zip(CONDITIONS, START, strict=True)) for part in parts}
    actions = dict.fromkeys(team, ACTIONS)
    return FactoredModel(start, actions, transitions, observations, rewards, DISCOUNT, scene=scene)


def scene(conditions: Levels, actions: Actions) -> Scene:
    """Each agent stands below its component, and faces it if it has just worked on it."""
    sprites = [Sprite("gear", 0, agent, own) for agent, own in enumerate(conditions)]
    for agent, action in enumerate(actions or ["nothing"] * len(conditions)):
        sprites.append(Sprite("agent", 1, agent, agent, "" if action == "nothing" else "N"))
    return Scene(2, len(conditions), sprites)
