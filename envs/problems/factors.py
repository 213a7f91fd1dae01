"""What the factored problems share: factors from rules."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Floats
from decpomdp.core.errors import whole_number
from decpomdp.envs.models.names import numbered_agents

Levels = tuple[int, ...]  # one for each variable
Actions = tuple[str, ...]


def team_of(agents: int) -> tuple[str, ...]:
    return numbered_agents(whole_number("agents", agents, 1, limits.FACTORED_AGENTS))


def factor(
    parents: Mapping[str, Sequence[Any]], rule: Callable[[dict[str, Any]], Any]
) -> tuple[list[str], Floats]:
    """`parents` lists each one's values. The rule gets a dict of one value for each."""
    rows = [
        rule(dict(zip(parents, own, strict=True))) for own in itertools.product(*parents.values())
    ]
    table = np.array(rows, dtype=np.float64)
    return [*parents], table.reshape(*map(len, parents.values()), *table.shape[1:])


def around(names: Sequence[str], middle: int) -> Sequence[str]:
    """A member of a line, with its neighbours."""
    return names[max(middle - 1, 0) : middle + 2]
