"""What is known of a policy's value, from its table and from its episodes."""

import math
from dataclasses import dataclass, replace

from decpomdp.core.arrays import Floats
from decpomdp.envs.models.model import Model
from decpomdp.planners.values.cutting import Cut
from decpomdp.planners.values.errors import mean_and_error, swing_of, with_missed
from decpomdp.planners.values.value import Value, rounding

AGREEMENT = 4  # standard errors: chance passes them once in 16,000 checks
NORMAL_FROM = 5000  # samples: Student's interval is then the normal one, and SciPy is slow to load


@dataclass(frozen=True)
class Evaluation:
    """A policy's `value`, with its standard error `value_error`, and what those rest on."""

    exact: float | None  # None where the policy cannot be tabulated
    exact_deviation: float | None  # the standard deviation of the return, if there is a table
    mean: float
    standard_error: float  # of the mean; it allows for rare events that the episodes have missed
    episodes: int
    memory: int | None  # how many observations the policy looks at, if it declares that
    estimated: bool = False  # `exact` and `bracket` then hold for the trials that were held out
    unknown_observations: int = 0  # that the episodes brought, and exploration never met
    bracket: tuple[float, float] | None = None  # it certainly holds the value
    reason: str | None = None  # why `exact` is None, and what would help
    cut: int | None = None  # the steps after which episodes of an infinite horizon were cut
    cut_error: float = 0.0  # the most that this can change their mean
    model_error: float = 0.0  # the standard error that an estimated model's own values have
    in_env: bool = False  # whether the episodes ran in the env that such a model was sampled from
    greedy: bool = False  # whether its likeliest actions were judged, in place of its probabilities

    @property
    def value(self) -> float:
        """The exact value, or else the mean, as far as the bracket allows that."""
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
        """Episodes in the env count before its held-out trials, unless those agree and are
        finer."""
        return self.in_env and not (self.agrees and self.model_error < self.standard_error)

    @property
    def interval(self) -> tuple[float, float]:
        """A 95% confidence interval for the value, from the episodes."""
        return interval(self.mean, self.standard_error, self.episodes, self.cut_error)

    @property
    def agrees(self) -> bool | None:
        """Whether the mean is within 4 standard errors of the exact value, plus the cut's error."""
        return None if self.exact is None else self.reaches(self.exact, self.exact)

    def reaches(self, low: float, high: float) -> bool:
        """Whether chance can explain the mean, if the value lies between these."""
        noise = max(self.standard_error, (self.exact_deviation or 0) / math.sqrt(self.episodes))
        error = math.hypot(noise, self.model_error * self.in_env)
        slack = AGREEMENT * error + self.cut_error + rounding(max(abs(low), abs(high)))
        return low - slack <= self.mean <= high + slack


def evaluation_of(
    model: Model,
    horizon: float,
    known: Value,
    returns: Floats,
    memory: int | None,
    cut: Cut | None = None,
    in_env: bool = False,
) -> Evaluation:
    """Episodes may have missed a rare event. The exact deviation, if known, tells by how much."""
    mean, error = mean_and_error(returns)
    value, deviation = known.mean if known.kind == "exact" else None, known.deviation
    if deviation is not None:
        error = max(error, deviation / math.sqrt(len(returns)))
    if deviation is None or in_env:
        error = with_missed(error, swing_of(model, horizon), len(returns))
    found = Evaluation(value, deviation, mean, error, len(returns), memory, model.estimated)
    found = replace(found, cut=cut.steps, cut_error=cut.error) if cut else found
    return replace(found, bracket=known.bracket, reason=known.reason, in_env=in_env)


def interval(
    mean: float, standard_error: float, samples: int, bias: float = 0.0
) -> tuple[float, float]:
    """Student's 95% interval, widened by the most that the mean can be biased."""
    if samples >= NORMAL_FROM:
        width = 1.96 * standard_error
    else:
        from scipy.special import stdtrit

        width = float(stdtrit(samples - 1, 0.975)) * standard_error
    return mean - width - bias, mean + width + bias


def with_model_error(found: Evaluation, error: float) -> Evaluation:
    """Episodes in an estimated model share its error."""
    standard_error = math.hypot(found.standard_error, 0 if found.in_env else error)
    return replace(found, model_error=error, standard_error=standard_error)
