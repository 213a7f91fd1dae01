"""The policies that a caller hands to compare, as teams by name."""

import os
from collections.abc import Mapping
from typing import Any

from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.model import Model
from decpomdp.evaluation.adapters import RANDOM, is_shared, team_of
from decpomdp.planners.solving import Solution
from decpomdp.policies.policy import Policy
from decpomdp.reporting.rows import Run


def runs_of(
    policies: Any, model: Model, horizon: int, options: Mapping[str, Any]
) -> list[tuple[str, list[Run]]]:
    """Each name with a run for each seed. Every policy is checked against the model."""
    found = []
    for name, given in _named(policies, model).items():
        runs = [_run(team) for team in _teams(given)]
        for run in runs:
            own = options_for(run, {key: options[key] for key in options if key != "env"})
            try:
                team_of(model, run.policy, horizon, **own)
            except DecPomdpError as error:
                raise DecPomdpError(f"policies[{name!r}]: {error}") from None
        found.append((str(name), runs))
    return found


def options_for(run: Run, options: dict[str, Any]) -> dict[str, Any]:
    """Options say how to call a learned policy. A Policy and the random one need none."""
    return {} if isinstance(run.policy, Policy | str) else options


def _named(policies: Any, model: Model) -> Mapping[Any, Any]:
    """Policies that come without names are numbered."""
    if policies is None or (isinstance(policies, list | tuple) and not policies):
        return {}
    if isinstance(policies, Mapping):
        by_agent = set(policies) == set(model.agents) and not all(map(_is_team, policies.values()))
        return {"policy": policies} if by_agent else policies
    teams = _teams(policies)
    if len(teams) == 1:
        return {"policy": policies}
    return {f"policy {number}": [team] for number, team in enumerate(teams, start=1)}


def _teams(given: Any) -> list[Any]:
    """A list of whole teams is several, while a list of callables or controllers is one team."""
    several = isinstance(given, list | tuple) and given and all(map(_is_team, given))
    return list(given) if several else [given]


def _is_team(given: Any) -> bool:
    return is_shared(given) or isinstance(given, Mapping | list | tuple)


def _run(team: Any) -> Run:
    if isinstance(team, Solution):  # without its bound, which may be for another model or horizon
        return Run(team.policy, team.seconds)
    if isinstance(team, str | os.PathLike) and team != RANDOM:
        raise DecPomdpError(
            f"{team!r:.80} is no policy; read a file with Policy.load, and name a planner in "
            "planners=[...]"
        )
    return Run(team)
