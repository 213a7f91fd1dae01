"""Evaluation: what is known of a policy's value, from exact evaluation and from episodes."""

import math
from dataclasses import dataclass, replace

from decpomdp.core.arrays import Floats
from decpomdp.envs.models.model import Model
from decpomdp.planners.values.cutting import Cut
from decpomdp.planners.values.errors import largest_effect, mean_and_error, widened_error
from decpomdp.planners.values.value import Value, rounding

AGREEMENT_STANDARD_ERRORS = 4  # chance exceeds them once in 16,000 checks
NORMAL_FROM_SAMPLES = 5000  # Student's interval is then the normal one, and SciPy is slow to load


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` found: a policy's `value`, its `value_error`, and what those rest on.

    Attributes:
        exact: The exact value, or None if the policy cannot be tabulated.
        exact_deviation: The exact standard deviation of the return, if it is known.
        mean: The mean return of the episodes.
        standard_error: That of the mean. It allows for rare events that the episodes missed.
        episodes: The number that were played.
        memory: How many observations the policy looks at, if it declares that.
        estimated: Whether the model is. `exact` and `bracket` then hold for its held-out trials.
        unknown_observations: How many observations of the episodes exploration never met.
        bracket: Two numbers that certainly hold the value, or None.
        reason: Why `exact` is None, and what would help.
        cut: The steps after which episodes of an infinite horizon were cut.
        cut_error: The most that the cut can change their mean.
        model_error: The standard error of an estimated model's values.
        in_env: Whether the episodes ran in the env that an estimated model was sampled from.
        greedy: Whether the policy's likeliest actions were judged in place of its probabilities.

    Example:
        >>> evaluation = decpomdp.evaluate("tiger", "random", 3, episodes=100)
        >>> round(evaluation.value, 2), evaluation.value_error, evaluation.agrees
        (-138.67, 0.0, True)
    """

    exact: float | None
    exact_deviation: float | None
    mean: float
    standard_error: float
    episodes: int
    memory: int | None
    estimated: bool = False
    unknown_observations: int = 0
    bracket: tuple[float, float] | None = None
    reason: str | None = None
    cut: int | None = None
    cut_error: float = 0.0
    model_error: float = 0.0
    in_env: bool = False
    greedy: bool = False

    @property
    def value(self) -> float:
        """The exact value, or else the mean, clipped to the bracket."""
        if self.exact is not None and not self.rests_on_the_env:
            return self.exact
        low, high = self.bracket if self.bracket and not self.in_env else (-math.inf, math.inf)
        return min(max(self.mean, low), high)

    @property
    def value_error(self) -> float:
        """The standard error of `value`, which is 0 only if that is certain."""
        sampled = self.exact is None or self.rests_on_the_env
        return self.standard_error if sampled else self.model_error

    @property
    def rests_on_the_env(self) -> bool:
        """Whether `value` comes from episodes in the env, and not from the held-out trials.

        The trials count only if they agree with the episodes and have the smaller error.
        """
        return self.in_env and not (self.agrees and self.model_error < self.standard_error)

    @property
    def interval(self) -> tuple[float, float]:
        """A 95% confidence interval for the value, from the episodes."""
        return interval(self.mean, self.standard_error, self.episodes, self.cut_error)

    @property
    def agrees(self) -> bool | None:
        """Whether the mean is within 4 standard errors of the exact value, plus the cut's error."""
        return None if self.exact is None else self.is_consistent_with(self.exact, self.exact)

    def is_consistent_with(self, low: float, high: float) -> bool:
        """Whether chance can explain the mean, if the value lies between these."""
        noise = max(self.standard_error, (self.exact_deviation or 0) / math.sqrt(self.episodes))
        error = math.hypot(noise, self.model_error * self.in_env)
        size = max(abs(low), abs(high))
        slack = AGREEMENT_STANDARD_ERRORS * error + self.cut_error + rounding(size)
        return low - slack <= self.mean <= high + slack


def evaluation_of(
    model: Model,
    horizon: float,
    value: Value,
    returns: Floats,
    memory: int | None,
    cut: Cut | None = None,
    in_env: bool = False,
) -> Evaluation:
    """Combine a value with episodes' returns. The error allows for rare events that they missed."""
    mean, error = mean_and_error(returns)
    exact = value.mean if value.kind == "exact" else None
    deviation = value.deviation
    if deviation is not None:
        error = max(error, deviation / math.sqrt(len(returns)))
    if deviation is None or in_env:
        horizon = cut.steps if cut and model.discount == 1 else horizon
        error = widened_error(error, largest_effect(model, horizon), len(returns))
    result = Evaluation(exact, deviation, mean, error, len(returns), memory, model.estimated)
    result = replace(result, cut=cut.steps, cut_error=cut.error) if cut else result
    return replace(result, bracket=value.bracket, reason=value.reason, in_env=in_env)


def interval(
    mean: float, standard_error: float, samples: int, bias: float = 0.0
) -> tuple[float, float]:
    """Student's 95% interval, widened by the most that the mean can be biased."""
    if samples >= NORMAL_FROM_SAMPLES:
        width = 1.96 * standard_error
    else:
        from scipy.special import stdtrit

        width = float(stdtrit(samples - 1, 0.975)) * standard_error
    return mean - width - bias, mean + width + bias


def with_model_error(result: Evaluation, error: float) -> Evaluation:
    """Add an estimated model's error, which episodes share unless they ran in the env itself."""
    standard_error = math.hypot(result.standard_error, 0 if result.in_env else error)
    return replace(result, model_error=error, standard_error=standard_error)
