"""From each seed's evaluation to a row, scored between the random policy and the best."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean, variance
from typing import Any, NamedTuple

from decpomdp.evaluation.adapters import RANDOM
from decpomdp.evaluation.evaluate import Evaluation, interval
from decpomdp.reporting.rows import Row


class Trial(NamedTuple):
    """What one seed gave."""

    evaluation: Evaluation
    seconds: float | None = None
    solo_gain: float | None = None


def rows_of(
    setting: tuple[str, int, float],  # the problem, the horizon and the discount
    trials: Mapping[str, Sequence[Trial]],
    upper_bound: float,
    reference: float | None = None,
) -> tuple[Row, ...]:
    problem, horizon, discount = setting
    values = {name: fmean(one.evaluation.value for one in own) for name, own in trials.items()}
    floor, top = values[RANDOM], max(values.values()) if reference is None else reference
    coincide = math.isclose(top, floor, rel_tol=1e-9, abs_tol=1e-12)  # up to rounding
    return tuple(
        Row(
            problem=problem,
            horizon=horizon,
            name=name,
            discount=discount,
            reference=top,
            upper_bound=upper_bound,
            score=None if coincide else (values[name] - floor) / (top - floor) + 0.0,
            gap=max(upper_bound - values[name], 0.0),
            seconds=_mean([one.seconds for one in own]),
            solo_gain=_mean([one.solo_gain for one in own]),
            **_over_episodes([one.evaluation for one in own]),
            **_over_seeds([one.evaluation for one in own]),
        )
        for name, own in trials.items()
    )


def _mean(numbers: list[Any]) -> float | None:
    return None if None in numbers else fmean(numbers)


def _over_episodes(each: list[Evaluation]) -> dict[str, Any]:
    """The mean over these very policies. Its error comes from the episodes alone."""
    mean, episodes = fmean(one.mean for one in each), sum(one.episodes for one in each)
    error = math.hypot(*(one.standard_error for one in each)) / len(each)
    low, high = interval(mean, error, episodes)
    verdicts = [one.agrees for one in each]
    return {
        "exact": _mean([one.exact for one in each]),
        "mean": mean,
        "standard_error": error,
        "low": low,
        "high": high,
        "agrees": None if None in verdicts else all(verdicts),
        "episodes": episodes,
        "estimated": any(one.estimated for one in each),
        "memory": each[0].memory if len({one.memory for one in each}) == 1 else None,
    }


def _over_seeds(each: list[Evaluation]) -> dict[str, Any]:
    """What another seed would give. Exact values have no episode noise; means have it removed."""
    low = high = deviation = None
    if len(each) > 1:
        values = [one.value for one in each]
        noise = fmean(one.standard_error**2 if one.exact is None else 0.0 for one in each)
        low, high = interval(fmean(values), math.sqrt(variance(values) / len(each)), len(each))
        deviation = math.sqrt(max(variance(values) - noise, 0))
    return {"seeds": len(each), "seed_low": low, "seed_high": high, "seed_deviation": deviation}
