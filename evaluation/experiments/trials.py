"""What a comparison finds out about one seed of one row."""

import warnings
from typing import Any, NamedTuple

from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.model import Model
from decpomdp.evaluation.adapters import Team, team_of
from decpomdp.evaluation.diagnosis import SampledGains, gains_of
from decpomdp.evaluation.evaluate import Evaluation, evaluate
from decpomdp.evaluation.experiments.scoring import Trial, given_as
from decpomdp.evaluation.experiments.teams import Entrant, options_for
from decpomdp.evaluation.valuation import valuation_of
from decpomdp.reporting.rows import Point


class Judge(NamedTuple):
    model: Model
    horizon: float
    episodes: int | None
    diagnose: bool
    options: dict[str, Any]

    def trial(self, name: str, entrant: Entrant, seed: int) -> Trial:
        policy, saved = entrant.run.policy, entrant.checkpoints
        found = self._evaluation(policy, seed)
        curve = [self._point(step, own, seed) for step, own in saved[:-1]]
        curve += [Point(step, found.value, found.exact is not None) for step, _ in saved[-1:]]
        gain = self._gain(name, policy) if self.diagnose and found.exact is not None else None
        return Trial(found, entrant.run.seconds, gain, entrant.planned, tuple(curve))

    def _evaluation(self, policy: Any, seed: int) -> Evaluation:
        if isinstance(policy, float):
            return given_as(policy)
        options = options_for(policy, self.options)
        return evaluate(
            self.model, policy, self.horizon, episodes=self.episodes, seed=seed, **options
        )

    def _point(self, step: float, policy: Any, seed: int) -> Point:
        """Episodes are played only where there is no exact value."""
        if not isinstance(policy, float) and (exact := valuation_of(self._team(policy)).exact):
            return Point(step, exact[0], True)
        return Point(step, self._evaluation(policy, seed).value, False)

    def _gain(self, name: str, policy: Any) -> float | None:
        try:
            gains = gains_of(self._team(policy), 0)
        except DecPomdpError as error:
            warnings.warn(f"{name} has no solo gain: {error}", stacklevel=2)
            return None
        if isinstance(gains, SampledGains):
            warnings.warn(f"the solo gain of {name} is sampled", stacklevel=2)
        return max(gains.values())

    def _team(self, policy: Any) -> Team:
        options = {key: own for key, own in self.options.items() if key != "env"}
        return team_of(self.model, policy, self.horizon, **options_for(policy, options))
