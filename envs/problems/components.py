"""Models whose state is a row of components that change independently within a step.

The rules give a distribution for each component and for each agent's observation. NumPy multiplies
those out, since listing millions of joint outcomes in Python would take far longer.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Floats, Ints
from decpomdp.core.errors import DecPomdpError, whole_number
from decpomdp.envs.models.joining import Entries, joined
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.names import Names
from decpomdp.envs.models.scene import Draw, Scene
from decpomdp.envs.models.validation import Validator

Levels = tuple[int, ...]  # one for each component
Actions = tuple[str, ...]
Chances = Sequence[Sequence[float]]  # [component, level] or [agent, observation]


def from_components(
    start: Chances,
    changes: Callable[[Levels, Actions], Chances],
    views: Callable[[Levels, Actions], Chances],
    *,
    actions: Sequence[Sequence[str]],
    observations: Sequence[Sequence[str]],
    cost_of_acting: Callable[[Levels, Actions], float] = lambda levels, actions: 0.0,
    cost_of_arriving: Callable[[Levels], float] = lambda levels: 0.0,
    state_name: Callable[[Levels], str],
    scene: Draw,
    discount: float = 1.0,
) -> Model:
    """`changes` is given the levels before a step, and `views` those after it.

    All components have equally many levels, and all agents equally many observations.
    """
    states = list(itertools.product(*(range(len(own)) for own in start)))
    joint_actions = list(itertools.product(*actions))
    names = Names.checked(map(state_name, states), actions, observations)

    def cells(rule: Callable[[Levels, Actions], Chances]) -> Iterator[tuple[Ints, Floats]]:
        for index, chosen in enumerate(joint_actions):
            joint = _multiplied_out([rule(state, chosen) for state in states]).ravel()
            possible = np.flatnonzero(joint)
            yield index * len(joint) + possible, joint[possible]

    rows = len(joint_actions) * len(states)
    acting = np.array([cost_of_acting(own, chosen) for chosen in joint_actions for own in states])
    arriving = np.array([cost_of_arriving(state) for state in states])
    validator = Validator(names, _multiplied_out([start])[0])
    table = joined(
        validator,
        Entries.of(cells(changes), rows, len(states)),
        Entries.of(cells(views), rows, names.joint_observations),
        lambda row, next_state, observation: -acting[row] - arriving[next_state],
    )
    return Model(names, validator.start, table, discount, partial(_scene_at, scene, states))


def check_team(agents: int, most: int) -> None:
    """Refuse, before any work, a team that is known to need too large a table."""
    if whole_number("agents", agents, 1) > most:
        raise DecPomdpError(
            f"agents can be at most {most}: with more, the table would pass the limit of "
            f"{limits.ENTRIES:,} entries"
        )


def _multiplied_out(chances: Sequence[Chances]) -> Floats:
    """From [state, event, result] to [state, joint result], with the last event varying fastest."""
    joint = np.ones((len(chances), 1))
    for event in np.array(chances, dtype=np.float64).swapaxes(0, 1):
        joint = (joint[:, :, None] * event[:, None, :]).reshape(len(joint), -1)
    return joint


def _scene_at(scene: Draw, states: list[Levels], state: int, actions: Actions) -> Scene:
    return scene(states[state], actions)
