"""Helpers for the factored problems, chiefly to tabulate a factor from a function."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Floats
from decpomdp.core.errors import whole_number
from decpomdp.envs.models.names import numbered_agents

VariableValues = tuple[int, ...]  # a state: the index of each variable's value
ActionNames = tuple[str, ...]  # one for each agent, or none before the first step


def checked_team(agents: int) -> tuple[str, ...]:
    """Check the number of agents, and return their names."""
    return numbered_agents(whole_number("agents", agents, 1, limits.FACTORED_AGENTS))


def factor(
    parents: Mapping[str, Sequence[Any]], rule: Callable[[dict[str, Any]], Any]
) -> tuple[list[str], Floats]:
    """Tabulate a rule, and return the parents' names and the table, as FactoredModel takes them.

    `parents` maps each parent to its values. The rule gets a dict of one value for each parent,
    and returns a reward or a distribution.
    """
    assignments = itertools.product(*parents.values())
    rows = [rule(dict(zip(parents, values, strict=True))) for values in assignments]
    table = np.array(rows, dtype=np.float64)
    return [*parents], table.reshape(*map(len, parents.values()), *table.shape[1:])


def neighbourhood(names: Sequence[str], middle: int) -> Sequence[str]:
    """Return the name at `middle` together with its left and right neighbours, if any."""
    return names[max(middle - 1, 0) : middle + 2]
