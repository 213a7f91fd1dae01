"""What a comparison finds out about one seed of one row."""

import warnings
from typing import Any, NamedTuple

from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.model import Model
from decpomdp.evaluation.diagnosis import SampledGains, solo_gains
from decpomdp.evaluation.evaluate import evaluate
from decpomdp.evaluation.experiments.scoring import Trial, given_as
from decpomdp.evaluation.experiments.teams import Entrant, options_for
from decpomdp.evaluation.result import Evaluation
from decpomdp.evaluation.teams import team_of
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
        certain = found.exact is not None and not found.estimated
        curve += [Point(step, found.value, certain) for step, _ in saved[-1:]]
        gains = self._gains(name, policy) if self.diagnose and found.exact is not None else None
        gain, sampled = max(gains.values()) if gains else None, isinstance(gains, SampledGains)
        return Trial(found, entrant.run.seconds, gain, entrant.planned, tuple(curve), sampled)

    def _evaluation(self, policy: Any, seed: int) -> Evaluation:
        if isinstance(policy, float):
            return given_as(policy)
        options = options_for(policy, self.options)
        return evaluate(
            self.model, policy, self.horizon, episodes=self.episodes, seed=seed, **options
        )

    def _point(self, step: float, policy: Any, seed: int) -> Point:
        """Episodes are played only where there is no exact value."""
        if not isinstance(policy, float):
            team = team_of(
                self.model.for_values, policy, self.horizon, **options_for(policy, self.options)
            )
            if (value := valuation_of(team).value).kind == "exact":
                return Point(step, value.mean, not self.model.estimated)
        return Point(step, self._evaluation(policy, seed).value, False)

    def _gains(self, name: str, policy: Any) -> dict[str, float] | None:
        try:
            return solo_gains(self.model, policy, self.horizon, **options_for(policy, self.options))
        except DecPomdpError as error:
            warnings.warn(f"{name} has no solo gain: {error}", stacklevel=2)
            return None
