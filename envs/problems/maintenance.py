"""k-out-of-4 maintenance (Bhustali, Morato, Papakonstantinou and Andriotis, 2026).

Four agents each tend one component, which is good, worn or failed. An agent does nothing, replaces
its component, or inspects it for a noisy observation. The team pays for this work, and pays much
more at each step at which fewer than k components work.

The full rules are in docs/problems.md#maintenance.
"""

from typing import Any, NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.core.errors import whole_number
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.scene import Scene, Sprite
from decpomdp.envs.problems.factors import ActionNames, VariableValues, checked_team

ACTIONS = ("nothing", "replace", "inspect")
CONDITIONS = ("good", "worn", "failed")
START = (0.6, 0.4, 0.0)  # the probability of each condition
CALL_OUT_COST = 4.0  # paid once at a step at which any agent works
OUTAGE_COST = 750.0
DISCOUNT = 0.8


class Component(NamedTuple):
    """One component's probabilities and costs."""

    wears: float  # from good to worn
    fails: float  # from worn to failed
    replace_cost: float
    inspect_cost: float
    accuracy: float  # of inspecting a component that works
    reliability: float  # of replacing, and of inspecting one that has failed

    def transition_table(self, action: str) -> Floats:
        """P(next condition | condition) under this action, as [condition, next condition]."""
        wears, fails = self.wears, self.fails
        wear = np.array([[1 - wears, wears, 0], [0, 1 - fails, fails], [0, 0, 1]])
        renewed = self.reliability if action == "replace" else 0.0
        return np.asarray(renewed * wear[0] + (1 - renewed) * wear)

    def observation_table(self, action: str) -> Floats:
        """P(observation | next condition) under this action, as [next condition, observation]."""
        if action != "inspect":
            return np.full((3, 3), 1 / 3)
        right = self.accuracy
        wrong = 1 - self.accuracy
        found = self.reliability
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
    team = checked_team(len(COMPONENTS))
    whole_number("k", k, 1, len(team))
    variables = [f"component_{index}" for index in range(len(team))]
    transitions = {}
    observations = {}
    rewards: list[tuple[list[str], Any]] = []
    for agent, variable, component in zip(team, variables, COMPONENTS, strict=True):
        transition_tables = [component.transition_table(action) for action in ACTIONS]
        observation_tables = [component.observation_table(action) for action in ACTIONS]
        transitions[variable] = ([agent, variable], transition_tables)
        observations[agent] = ([agent, f"{variable}'"], observation_tables, CONDITIONS)
        rewards.append(([agent], [-component.cost(action) for action in ACTIONS]))

    rewards.append(([*team], lambda *taken: -CALL_OUT_COST * ({*taken} != {"nothing"})))
    rewards.append((variables, lambda *each: -OUTAGE_COST * (len(each) - each.count("failed") < k)))
    start = {variable: dict(zip(CONDITIONS, START, strict=True)) for variable in variables}
    actions = dict.fromkeys(team, ACTIONS)
    return FactoredModel(start, actions, transitions, observations, rewards, DISCOUNT, scene=scene)


def scene(conditions: VariableValues, actions: ActionNames) -> Scene:
    """Draw each agent below its component, facing it if it has just worked on it."""
    sprites = [Sprite("gear", 0, agent, condition) for agent, condition in enumerate(conditions)]
    for agent, action in enumerate(actions or ["nothing"] * len(conditions)):
        sprites.append(Sprite("agent", 1, agent, agent, "" if action == "nothing" else "N"))
    return Scene(2, len(conditions), sprites)
