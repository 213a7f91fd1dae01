"""Evaluating each seed's policy, and summing the seeds of a method up in a row.

A row's score is (value - random) / (reference - random). Its regret is the best known value less
its value, and its gap is the upper bound less its value.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from statistics import fmean, variance
from typing import Any, NamedTuple

from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.factored.model import cheap_fingerprint
from decpomdp.envs.models.model import Model
from decpomdp.evaluation.diagnosis import SampledGains, solo_gains
from decpomdp.evaluation.evaluate import evaluate
from decpomdp.evaluation.experiments.given_policies import SeedPolicy, options_for
from decpomdp.evaluation.result import Evaluation, interval
from decpomdp.evaluation.teams import RANDOM, team_of
from decpomdp.evaluation.valuation import valuation_of
from decpomdp.planners.values.infinite import NoFiniteTotal
from decpomdp.reporting.rows import CurvePoint, Row, difference, score_of

GIVEN_REASON = "the value was given as a number"
ROUNDING_SHARE = 1e-12  # of the size of the returns; a smaller difference counts as 0
MOST_ROUNDING = 1e-9  # a larger difference counts, however large the returns are


class SeedResult(NamedTuple):
    """What was measured of one seed's policy."""

    evaluation: Evaluation
    seconds: float | None = None
    solo_gain: float | None = None  # the largest of the agents'
    planned: bool = False  # whether a planner made the policy for this very problem
    curve: tuple[CurvePoint, ...] = ()
    solo_gain_sampled: bool = False


class SeedEvaluator(NamedTuple):
    """Evaluates every policy of a comparison in the same way. The fields are as in compare."""

    model: Model
    horizon: float
    episodes: int | None
    diagnose: bool
    options: dict[str, Any]

    def result(self, name: str, entry: SeedPolicy, seed: int) -> SeedResult:
        policy = entry.run.policy
        try:
            evaluation = self._evaluation(policy, seed)
            curve = [self._point(step, earlier, seed) for step, earlier in entry.checkpoints[:-1]]
        except NoFiniteTotal as error:
            raise NoFiniteTotal(f"the row {name} has no value: {error}") from None
        if entry.checkpoints:
            last_step, _ = entry.checkpoints[-1]
            exact = evaluation.exact is not None and not evaluation.estimated
            curve.append(CurvePoint(last_step, evaluation.value, exact))
        gains = None
        if self.diagnose and evaluation.exact is not None:
            gains = self._solo_gains(name, policy)
        return SeedResult(
            evaluation,
            entry.run.seconds,
            solo_gain=max(gains.values()) if gains else None,
            planned=entry.planned,
            curve=tuple(curve),
            solo_gain_sampled=isinstance(gains, SampledGains),
        )

    def _evaluation(self, policy: Any, seed: int) -> Evaluation:
        if isinstance(policy, float):  # a value from elsewhere is a mean of no episodes
            return Evaluation(None, None, policy, 0.0, 0, None, reason=GIVEN_REASON)
        options = options_for(policy, self.options)
        return evaluate(
            self.model, policy, self.horizon, episodes=self.episodes, seed=seed, **options
        )

    def _point(self, step: float, policy: Any, seed: int) -> CurvePoint:
        """Find a checkpoint's value. Episodes are played only if it has no exact one."""
        if not isinstance(policy, float):
            options = options_for(policy, self.options)
            team = team_of(self.model.for_values, policy, self.horizon, **options)
            if (value := valuation_of(team).value).kind == "exact":
                return CurvePoint(step, value.mean, not self.model.estimated)
        return CurvePoint(step, self._evaluation(policy, seed).value, False)

    def _solo_gains(self, name: str, policy: Any) -> dict[str, float] | None:
        try:
            return solo_gains(self.model, policy, self.horizon, **options_for(policy, self.options))
        except DecPomdpError as error:
            warnings.warn(f"{name} has no solo gain: {error}", stacklevel=2)
            return None


def rows_of(
    problem: str,
    model: Model,
    horizon: float,
    results: Mapping[str, Sequence[SeedResult]],
    upper_bound: float,
    reference: float | None = None,
    known_value: float | None = None,
) -> tuple[Row, ...]:
    """Make a row for each name in `results`, which must include the random policy.

    `reference` scores 1, and is by default the best row's value. `known_value` is the value of some
    policy outside `results`, which counts towards the best known value.
    """
    random = results[RANDOM][0].evaluation
    noise = min(ROUNDING_SHARE * max(abs(random.value), random.exact_deviation or 0), MOST_ROUNDING)
    values = {
        name: fmean(seed.evaluation.value for seed in seeds) for name, seeds in results.items()
    }
    reference = max(values.values()) if reference is None else reference
    best_known = _best_known([seed for seeds in results.values() for seed in seeds], known_value)
    rows = []
    for name, seeds in results.items():
        value = values[name]
        evaluations = [seed.evaluation for seed in seeds]
        fields = _over_episodes(evaluations) | _over_seeds(evaluations)
        fields |= {"upper_bound": upper_bound, "reference": reference, "best_known": best_known}
        for key, number in fields.items():  # what is 0 but for rounding shows as 0
            if isinstance(number, float) and not key.endswith("_error"):
                fields[key] = difference(number, 0, noise)
        rows.append(
            Row(
                problem=problem,
                horizon=horizon,
                name=name,
                discount=model.discount,
                fingerprint=cheap_fingerprint(model),
                score=score_of(value, values[RANDOM], reference, noise),
                gap=max(difference(upper_bound, value, noise), 0.0),
                regret=None if best_known is None else difference(best_known, value, noise),
                seconds=_mean_of_all([seed.seconds for seed in seeds]),
                solo_gain=_mean_of_all([seed.solo_gain for seed in seeds]),
                solo_gain_sampled=any(seed.solo_gain_sampled for seed in seeds),
                estimated=random.estimated,
                greedy=any(evaluation.greedy for evaluation in evaluations),
                values=tuple(difference(evaluation.value, 0, noise) for evaluation in evaluations),
                curves=tuple(seed.curve for seed in seeds if seed.curve),
                **fields,
            )
        )
    return tuple(rows)


def _best_known(seeds: list[SeedResult], known_value: float | None) -> float | None:
    """Find the highest value that is certain, or would be if the model were not estimated.

    Without a planner or a known value there is none, or a lone learner would have no regret.
    """
    if known_value is None and not any(seed.planned for seed in seeds):
        return None
    certain = [] if known_value is None else [known_value]
    for seed in seeds:
        if seed.evaluation.exact is not None:
            certain.append(seed.evaluation.value)
        elif seed.evaluation.bracket:
            certain.append(seed.evaluation.bracket[0])
        certain += [point.value for point in seed.curve if point.exact]
    return max(certain, default=None)


def _mean_of_all(numbers: list[Any]) -> float | None:
    return None if None in numbers else fmean(numbers)


def _over_episodes(seeds: list[Evaluation]) -> dict[str, Any]:
    """Compute a row's fields for the mean value of these very policies.

    Their errors are those of the episodes, and say nothing about what other seeds would give.
    """
    mean = fmean(seed.mean for seed in seeds)
    episodes = sum(seed.episodes for seed in seeds)
    standard_error = _error_of_mean(
        [seed.standard_error for seed in seeds],
        [0 if seed.in_env else seed.model_error for seed in seeds],
    )
    value_error = _error_of_mean([seed.value_error for seed in seeds], [*map(_shared_error, seeds)])
    cut_error = fmean(seed.cut_error for seed in seeds)
    low, high = interval(mean, standard_error, episodes, cut_error) if episodes else (None, None)
    exact = _mean_of_all([seed.exact for seed in seeds])
    brackets = [seed.bracket for seed in seeds if seed.bracket]
    bracketed = exact is None and len(brackets) == len(seeds)
    agreements = [seed.agrees for seed in seeds]
    return {
        "exact": exact,
        "mean": mean,
        "standard_error": standard_error if episodes else None,
        "value_error": value_error if episodes else None,
        "low": low,
        "high": high,
        "agrees": False if False in agreements else None if None in agreements else True,
        "episodes": episodes,
        "cut": min((seed.cut for seed in seeds if seed.cut), default=None),
        "cut_error": cut_error if any(seed.cut for seed in seeds) else None,
        "bracket": tuple(map(fmean, zip(*brackets, strict=True))) if bracketed else None,
        "reason": next((seed.reason for seed in seeds if seed.reason), None),
        "memory": seeds[0].memory if len({seed.memory for seed in seeds}) == 1 else None,
    }


def _shared_error(evaluation: Evaluation) -> float:
    """Give the part of a value's error that all seeds share: that of an estimated model."""
    return 0.0 if evaluation.rests_on_the_env else evaluation.model_error


def _error_of_mean(errors: list[float], shared_parts: list[float]) -> float:
    """Combine the seeds' standard errors. The part that they share does not average out."""
    pairs = zip(errors, shared_parts, strict=True)
    independent_variance = sum(max(error**2 - shared**2, 0) for error, shared in pairs)
    return math.hypot(math.sqrt(independent_variance) / len(errors), fmean(shared_parts))


def _over_seeds(seeds: list[Evaluation]) -> dict[str, Any]:
    """Compute a row's fields for the spread over seeds. The deviation is without episode noise."""
    low = high = deviation = None
    if len(seeds) > 1:
        values = [seed.value for seed in seeds]
        episode_variance = fmean(seed.value_error**2 - _shared_error(seed) ** 2 for seed in seeds)
        all_equal = math.isclose(min(values), max(values), rel_tol=ROUNDING_SHARE)
        total_variance = 0 if all_equal else variance(values)
        low, high = interval(fmean(values), math.sqrt(total_variance / len(seeds)), len(seeds))
        deviation = math.sqrt(max(total_variance - episode_variance, 0))
    return {"seeds": len(seeds), "seed_low": low, "seed_high": high, "seed_deviation": deviation}
