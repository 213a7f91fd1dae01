"""The policies that a caller hands to compare, as teams by name."""

import numbers
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from decpomdp.core.errors import DecPomdpError, real_number
from decpomdp.envs.models.model import Model
from decpomdp.evaluation.teams import RANDOM, is_shared, team_of
from decpomdp.planners.solution import Solution
from decpomdp.policies.policy import Policy
from decpomdp.reporting.rows import Run


@dataclass(frozen=True)
class Checkpoints:
    """One training run, for compare: its policies, or plain values, by the step of training.

    They make a learning curve, and the last one makes the row.
    """

    by_step: Mapping[Any, Any]

    def __post_init__(self) -> None:
        if not isinstance(self.by_step, Mapping) or not self.by_step:
            raise DecPomdpError(f"Checkpoints takes a dict by step, not {self.by_step!r:.80}")
        for step in self.by_step:
            real_number("the step of a checkpoint", step, 0)


class Entrant(NamedTuple):
    """One seed of a row. In the place of each policy there may be a plain number."""

    run: Run
    planned: bool = False
    checkpoints: tuple[tuple[float, Any], ...] = ()  # in order, and the last is the run's


def entrants_of(
    policies: Any, model: Model, horizon: float, options: dict[str, Any]
) -> list[tuple[str, list[Entrant]]]:
    """Each name with its seeds. Every policy is checked against the model."""
    found = []
    for name, given in _named(policies, model).items():
        try:
            seeds = [_entrant(own, model, horizon, options) for own in _teams(given)]
            if len({isinstance(own.run.policy, float) for own in seeds}) > 1:
                raise DecPomdpError(
                    "some seeds are policies and some are numbers; give each kind a row"
                )
        except DecPomdpError as error:
            raise DecPomdpError(f"policies[{name!r}]: {error}") from None
        found.append((str(name), seeds))
    return found


def options_for(policy: Any, options: dict[str, Any]) -> dict[str, Any]:
    """All policies play in the same env. The other options say how to call a learned one."""
    return {"env": options.get("env")} if isinstance(policy, Policy | str) else options


def _named(policies: Any, model: Model) -> Mapping[Any, Any]:
    """Policies that come without names are numbered."""
    if policies is None or (isinstance(policies, list | tuple) and not policies):
        return {}
    if isinstance(policies, Mapping):
        by_agent = set(policies) == set(model.agents) and not all(map(_is_team, policies.values()))
        return {"policy": policies} if by_agent else policies
    teams = _teams(policies)
    if any(map(_is_number, teams)):
        raise DecPomdpError('expected a Policy or a team; a number needs a name: {"theirs": 4.2}')
    if len(teams) == 1:
        return {"policy": policies}
    return {f"policy {number}": [team] for number, team in enumerate(teams, start=1)}


def _teams(given: Any) -> list[Any]:
    """A list of whole teams is several, while a list of callables or controllers is one team."""
    given = given.tolist() if isinstance(given, np.ndarray) else given
    several = isinstance(given, list | tuple) and given and all(map(_is_team, given))
    return list(given) if several else [given]


def _is_team(given: Any) -> bool:
    return (
        is_shared(given)
        or _is_number(given)
        or isinstance(given, Mapping | list | tuple | Checkpoints)
    )


def _is_number(given: Any) -> bool:
    return isinstance(given, numbers.Real)


def _entrant(given: Any, model: Model, horizon: float, options: dict[str, Any]) -> Entrant:
    if isinstance(given, Checkpoints):
        saved = []
        for step in sorted(given.by_step):
            try:
                saved.append((float(step), _checked(given.by_step[step], model, horizon, options)))
            except DecPomdpError as error:
                raise DecPomdpError(f"at step {step}: {error}") from None
        return Entrant(Run(saved[-1][1]), checkpoints=tuple(saved))
    policy = _checked(given, model, horizon, options)
    if not isinstance(given, Solution):
        return Entrant(Run(policy))
    its_problem = (policy.fingerprint, policy.horizon, policy.settings.get("discount"))
    planned = its_problem == (model.fingerprint, horizon, model.discount)
    return Entrant(Run(policy, given.seconds), planned)  # a fingerprint is too coarse for its bound


def _checked(team: Any, model: Model, horizon: float, options: dict[str, Any]) -> Any:
    if _is_number(team):
        return real_number("a value", team)
    if isinstance(team, str | os.PathLike) and team != RANDOM:
        raise DecPomdpError(
            f"{team!r:.80} is no policy; read a file with Policy.load, and name a planner in "
            "planners=[...]"
        )
    policy = team.policy if isinstance(team, Solution) else team
    team_of(model, policy, horizon, **options_for(policy, options))
    return policy
