"""From each seed's evaluation to a row, scored between the random policy and the best."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean, variance
from typing import Any, NamedTuple

from decpomdp.envs.models.factored.model import cheap_fingerprint
from decpomdp.envs.models.model import Model
from decpomdp.evaluation.result import Evaluation, interval
from decpomdp.evaluation.teams import RANDOM
from decpomdp.planners.values.value import ROUNDING
from decpomdp.reporting.rows import Point, Row

GIVEN = "the value was given as a number"
# Rounding leaves so much of a spread of returns, though never more than the second figure.
NOISE, MOST_NOISE = 1e-12, 1e-9


class Trial(NamedTuple):
    """What one seed gave."""

    evaluation: Evaluation
    seconds: float | None = None
    solo_gain: float | None = None
    planned: bool = False  # by a planner, for this very problem
    curve: tuple[Point, ...] = ()
    solo_gain_sampled: bool = False


def given_as(value: float) -> Evaluation:
    return Evaluation(None, None, value, 0.0, 0, None, reason=GIVEN)


def rows_of(
    setting: tuple[str, float, Model],  # the problem's name, the horizon and the model
    trials: Mapping[str, Sequence[Trial]],
    upper_bound: float,
    reference: float | None = None,
    known: float | None = None,  # a value that some policy has, beside those of the trials
) -> tuple[Row, ...]:
    (problem, horizon, model), random = setting, trials[RANDOM][0].evaluation
    noise = min(NOISE * max(abs(random.value), random.exact_deviation or 0), MOST_NOISE)

    def minus(one: float, other: float = 0) -> float:
        return 0.0 if math.isclose(one, other, rel_tol=ROUNDING, abs_tol=noise) else one - other

    values = {name: fmean(one.evaluation.value for one in own) for name, own in trials.items()}
    floor, top = values[RANDOM], max(values.values()) if reference is None else reference
    best = _best_known([one for own in trials.values() for one in own], known)
    rows = []
    for name, own in trials.items():
        value, each = values[name], [one.evaluation for one in own]
        fields: dict[str, Any] = (
            _over_episodes(each) | _over_seeds(each) | {"upper_bound": upper_bound}
        )
        fields |= {"reference": top, "best_known": best}
        fields.update(
            (key, minus(own))
            for key, own in fields.items()
            if isinstance(own, float) and not key.endswith("_error")
        )
        rows.append(
            Row(
                problem=problem,
                horizon=horizon,
                name=name,
                discount=model.discount,
                fingerprint=cheap_fingerprint(model),
                score=minus(value, floor) / (top - floor) + 0.0 if minus(top, floor) else None,
                gap=max(minus(upper_bound, value), 0.0),
                regret=None if best is None else minus(best, value),
                seconds=_mean([one.seconds for one in own]),
                solo_gain=_mean([one.solo_gain for one in own]),
                solo_gain_sampled=any(one.solo_gain_sampled for one in own),
                estimated=random.estimated,
                greedy=any(one.greedy for one in each),
                values=tuple(minus(one.value) for one in each),
                curves=tuple(one.curve for one in own if one.curve),
                **fields,
            )
        )
    return tuple(rows)


def _best_known(trials: list[Trial], known: float | None) -> float | None:
    """Only certain values count, and none unless a planner or the caller has had a say. In an
    estimated model, those count that would be certain in any other."""
    if known is None and not any(one.planned for one in trials):
        return None
    each = [one.evaluation for one in trials]
    certain = [one.bracket and one.bracket[0] if one.exact is None else one.value for one in each]
    certain += [point.value for one in trials for point in one.curve if point.exact]
    return max((own for own in [known, *certain] if own is not None), default=None)


def _mean(numbers: list[Any]) -> float | None:
    return None if None in numbers else fmean(numbers)


def _over_episodes(each: list[Evaluation]) -> dict[str, Any]:
    """The mean over these very policies. Its error holds nothing of what other seeds would give."""
    mean, episodes = fmean(one.mean for one in each), sum(one.episodes for one in each)
    shared = [0 if one.in_env else one.model_error for one in each]
    error = _error_of_mean([one.standard_error for one in each], shared)
    value_error = _error_of_mean([one.value_error for one in each], [*map(_shared_error, each)])
    cut_error = fmean(one.cut_error for one in each)
    low, high = interval(mean, error, episodes, cut_error) if episodes else (None, None)
    exact, brackets = (
        _mean([one.exact for one in each]),
        [one.bracket for one in each if one.bracket],
    )
    bracketed = exact is None and len(brackets) == len(each)
    verdicts = [one.agrees for one in each]
    return {
        "exact": exact,
        "mean": mean,
        "standard_error": error if episodes else None,
        "value_error": value_error if episodes else None,
        "low": low,
        "high": high,
        "agrees": False if False in verdicts else None if None in verdicts else True,
        "episodes": episodes,
        "cut": min((one.cut for one in each if one.cut), default=None),
        "cut_error": cut_error if any(one.cut for one in each) else None,
        "bracket": (*map(fmean, zip(*brackets, strict=True)),) if bracketed else None,
        "reason": next((one.reason for one in each if one.reason), None),
        "memory": each[0].memory if len({one.memory for one in each}) == 1 else None,
    }


def _shared_error(found: Evaluation) -> float:
    return 0.0 if found.rests_on_the_env else found.model_error


def _error_of_mean(errors: list[float], shared: list[float]) -> float:
    """Each seed's error has a part that all share, from the model, which does not average out."""
    apart = sum(max(error**2 - part**2, 0) for error, part in zip(errors, shared, strict=True))
    return math.hypot(math.sqrt(apart) / len(errors), fmean(shared))


def _over_seeds(each: list[Evaluation]) -> dict[str, Any]:
    """What another seed would give. Exact values have no episode noise; means have it removed."""
    low = high = deviation = None
    if len(each) > 1:
        values = [one.value for one in each]
        noise = fmean(one.value_error**2 - _shared_error(one) ** 2 for one in each)
        spread = 0 if math.isclose(min(values), max(values), rel_tol=NOISE) else variance(values)
        low, high = interval(fmean(values), math.sqrt(spread / len(each)), len(each))
        deviation = math.sqrt(max(spread - noise, 0))
    return {"seeds": len(each), "seed_low": low, "seed_high": high, "seed_deviation": deviation}
