"""Sorting the `policies` argument of compare into named rows, each with a policy for each seed.

A team is a joint policy in any form that `evaluate` takes.
"""

import numbers
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from decpomdp.core.errors import DecPomdpError, real_number
from decpomdp.envs.models.model import Model
from decpomdp.evaluation.teams import RANDOM, is_whole_team, team_of
from decpomdp.planners.solution import Solution
from decpomdp.policies.policy import Policy, read_policy
from decpomdp.policies.solvers.loading import solver_suffix
from decpomdp.policies.solvers.vectors import VectorPolicy
from decpomdp.reporting.rows import MethodRun


@dataclass(frozen=True)
class Checkpoints:
    """The policies that one training run saved, to be passed to `compare` as one policy.

    They make a learning curve, and the last one makes the row.

    Args:
        by_step: A dict from the step of training to a policy, or to a plain number for its value.

    Example:
        >>> listen = decpomdp.FiniteMemory(lambda step, observations: [1, 0, 0])
        >>> run = decpomdp.Checkpoints({0: "random", 5000: listen})
        >>> row = decpomdp.compare("tiger", 3, {"mine": run}, planners=["maa"]).rows[1]
        >>> [(point.step, round(point.value, 2)) for point in row.curves[0]]
        [(0.0, -138.67), (5000.0, -6.0)]
    """

    by_step: Mapping[Any, Any]

    def __post_init__(self) -> None:
        if not isinstance(self.by_step, Mapping) or not self.by_step:
            raise DecPomdpError(f"Checkpoints takes a dict by step, not {self.by_step!r:.80}")
        for step in self.by_step:
            real_number("the step of a checkpoint", step, 0)


class SeedPolicy(NamedTuple):
    """The policy of one seed of a row, before it is evaluated. A float may stand for any policy."""

    run: MethodRun
    planned: bool = False  # whether a planner made it for this very problem
    checkpoints: tuple[tuple[float, Any], ...] = ()  # (step, policy); the last is run.policy


def named_policies(
    policies: Any, model: Model, horizon: float, options: dict[str, Any]
) -> list[tuple[str, list[SeedPolicy]]]:
    """List each row's name with its seeds' policies, all checked against the model."""
    rows = []
    for name, given in _by_name(policies, model).items():
        try:
            seeds = [_seed_policy(team, model, horizon, options) for team in _teams(given, model)]
            if len({isinstance(seed.run.policy, float) for seed in seeds}) > 1:
                raise DecPomdpError(
                    "some seeds are policies and some are numbers; give each kind a row"
                )
        except DecPomdpError as error:
            raise DecPomdpError(f"policies[{name!r}]: {error}") from None
        rows.append((str(name), seeds))
    return rows


def options_for(policy: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Choose the options of evaluate for a policy. Only `env` applies to a Policy or "random"."""
    takes_no_others = isinstance(policy, Policy | VectorPolicy | str)
    return {"env": options.get("env")} if takes_no_others else options


def _by_name(policies: Any, model: Model) -> Mapping[Any, Any]:
    """Name the rows: a dict by agent is one team, and teams without names are numbered."""
    if policies is None or (isinstance(policies, list | tuple) and not policies):
        return {}
    if isinstance(policies, Mapping):
        all_teams = all(_is_team(given, model) for given in policies.values())
        by_agent = set(policies) == set(model.agents) and not all_teams
        return {"policy": policies} if by_agent else policies
    teams = _teams(policies, model)
    if any(map(_is_number, teams)):
        raise DecPomdpError('expected a Policy or a team; a number needs a name: {"theirs": 4.2}')
    if len(teams) == 1:
        return {"policy": policies}
    return {f"policy {number}": [team] for number, team in enumerate(teams, start=1)}


def _teams(given: Any, model: Model) -> list[Any]:
    """Split a list of whole teams. A callable or controller for each of several agents is one."""
    given = given.tolist() if isinstance(given, np.ndarray) else given
    is_list = isinstance(given, list | tuple) and given
    several = is_list and all(_is_team(each, model) for each in given)
    return list(given) if several else [given]


def _is_team(given: Any, model: Model) -> bool:
    return (
        is_whole_team(given, model)
        or _is_number(given)
        or isinstance(given, Mapping | list | tuple | Checkpoints | os.PathLike)
    )


def _is_number(given: Any) -> bool:
    return isinstance(given, numbers.Real)


def _seed_policy(given: Any, model: Model, horizon: float, options: dict[str, Any]) -> SeedPolicy:
    if isinstance(given, Checkpoints):
        checkpoints = []
        for step in sorted(given.by_step):
            try:
                checkpoints.append(
                    (float(step), _checked(given.by_step[step], model, horizon, options))
                )
            except DecPomdpError as error:
                raise DecPomdpError(f"at step {step}: {error}") from None
        return SeedPolicy(MethodRun(checkpoints[-1][1]), checkpoints=tuple(checkpoints))
    policy = _checked(given, model, horizon, options)
    if not isinstance(given, Solution):
        return SeedPolicy(MethodRun(policy))
    solved_problem = (policy.fingerprint, policy.horizon, policy.settings.get("discount"))
    planned = solved_problem == (model.fingerprint, horizon, model.discount)
    # The solution's bound is not used, since models that differ slightly share a fingerprint.
    return SeedPolicy(MethodRun(policy, given.seconds), planned)


def _checked(team: Any, model: Model, horizon: float, options: dict[str, Any]) -> Any:
    if _is_number(team):
        return real_number("a value", team)
    if solver_suffix(team):
        team = read_policy(team, model)
    if isinstance(team, str | os.PathLike) and team != RANDOM:
        raise DecPomdpError(
            f"{team!r:.80} is no policy; read a file with Policy.load, and name a planner in "
            "planners=[...]"
        )
    policy = team.policy if isinstance(team, Solution) else team
    team_of(model, policy, horizon, **options_for(policy, options))
    return policy
