"""A structure that stands while k of its n members do, as in the IMP-MARL suite.

Cracks grow unseen. Each member has a crew, which waits, inspects it or repairs it. The numbers are
ours, so published values do not apply.

The full rules are in docs/problems.md#cracks.
"""

from functools import partial
from itertools import cycle

from decpomdp.core.errors import real_number, whole_number
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.scene import Kind, Scene, Sprite
from decpomdp.envs.problems.factors import (
    ActionNames,
    Chances,
    VariableValues,
    checked_team,
    either,
)

COSTS = {"wait": 0.0, "inspect": 0.2, "repair": 3.0}
START = (0.7, 0.3, 0.0, 0.0, 0.0)  # by the size of the crack
DETECTION = (0.01, 0.05, 0.4, 0.9, 1.0)  # likewise
FAILED = 4  # the size at which a member fails
GROWTH = (0.10, 0.12, 0.14, 0.16, 0.18)  # of one member after another
DISCOUNT = 0.95
TOOLS: dict[str, Kind] = {"inspect": "target", "repair": "gear"}


def cracks(*, members: int = 10, spare: int = 1, collapse_cost: float = 500.0) -> FactoredModel:
    crews = {f"crack_{index}": crew for index, crew in enumerate(checked_team(members, "members"))}
    spare, cost = whole_number("spare", spare, 0), real_number("collapse_cost", collapse_cost)
    growth = cycle([partial(_next_size, chance) for chance in GROWTH])
    return FactoredModel(
        start=dict.fromkeys(crews, START),
        actions=dict.fromkeys(crews.values(), tuple(COSTS)),
        transitions={crack: ([crack, crew], next(growth)) for crack, crew in crews.items()},
        observations={crew: ([f"{crack}'", crew], _finding) for crack, crew in crews.items()},
        sums={"failed": [([f"{crack}'"], lambda size: size == FAILED) for crack in crews]},
        rewards=[([crew], lambda work: -COSTS[work]) for crew in crews.values()]
        + [(["failed"], lambda failed: -cost * (failed > spare))],
        discount=DISCOUNT,
        scene=scene,
    )


def _next_size(growth: float, size: int, work: str) -> Chances:
    return {0: 1.0} if work == "repair" else either(growth, min(size + 1, FAILED), size)


def _finding(size: int, work: str) -> Chances:
    return either(DETECTION[size] * (work == "inspect"), "crack", "clear")


def scene(sizes: VariableValues, actions: ActionNames) -> Scene:
    """Draw each crew below its member, and below that a sight or a gear for its latest work."""
    sprites = [Sprite("beam", 0, member, size) for member, size in enumerate(sizes)]
    sprites += [Sprite("agent", 1, crew, crew) for crew in range(len(sizes))]
    sprites += [Sprite(TOOLS[work], 2, crew) for crew, work in enumerate(actions) if work in TOOLS]
    return Scene(3, len(sizes), sprites)
