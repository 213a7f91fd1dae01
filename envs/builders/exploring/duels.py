"""Settling a doubt about the key: one step, tried after two routes that the key takes as one."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.builders.exploring.attributes import UNREAD, Attributes
from decpomdp.envs.builders.exploring.prober import Series
from decpomdp.envs.builders.exploring.records import CERTAIN, Joint, Route, Trial, difference
from decpomdp.envs.builders.exploring.survey import DUEL_TRIALS, Survey
from decpomdp.envs.builders.exploring.walker import KEY_ADVICE, StartOver

MOST_TRIALS = 25_600  # on each side. Where both draw alike, that shows a shift of 0.002
MOST_ADDED = 12  # attributes that complete a key

Rank = Callable[[str, str | None], Any]  # of an attribute's path and text; the lowest is blamed


class Doubt(NamedTuple):
    route: Route  # the chart has its last state's rows from another
    joint: Joint


def settle(survey: Survey, doubts: Sequence[Doubt], rank: Rank | None = None) -> None:
    """Return if chance explains them all. The trials double while a difference keeps growing."""
    chart, count = survey.chart, DUEL_TRIALS
    trials = {doubt: (list[Trial](), list[Trial]()) for doubt in doubts}
    while trials:
        usual = [(_usual_route(survey, doubt), doubt.joint) for doubt in trials]
        seeds = survey.seeds(count)
        more = zip(survey.series(usual, seeds), survey.series([*trials], seeds), strict=True)
        for (doubt, (ours, theirs)), (our_new, their_new) in zip(
            [*trials.items()], more, strict=True
        ):
            if len(our_new) == len(their_new):  # or else a route was out of reach
                ours += our_new
                theirs += their_new
            last = len(doubt.route) == chart.horizon  # the env's time limit may end the episode
            found = difference(ours, theirs, chart.largest_reward, rewards_only=last)
            if found.strength > CERTAIN:
                raise _verdict(survey, doubt, found.text, rank)
            if not _leans(found.strength, len(ours)) or len(our_new) != len(their_new):
                del trials[doubt]
        count = max((len(ours) for ours, _ in trials.values()), default=0)


def _leans(strength: float, trials: int) -> bool:
    """Whether to go on. A true difference doubles with the trials; a chance one stays near 1."""
    return 0 < trials < MOST_TRIALS and strength >= 1 + 1.5 * math.log2(trials / DUEL_TRIALS)


def _usual_route(survey: Survey, doubt: Doubt) -> Route:
    return survey.chart.nodes[doubt.route[-1].state].route()


def _verdict(survey: Survey, doubt: Doubt, what: str, rank: Rank | None) -> Exception:
    """Start over with one more attribute in the env's own key. A key that was given is refused."""
    prober, usual = survey.workers.prober, _usual_route(survey, doubt)
    survey.check_copies([doubt])
    ours, theirs = (_attributes(survey, route) for route in (usual, doubt.route))
    paths = sorted({path for path, _ in ours.items() ^ theirs.items()} - {UNREAD})
    paths.sort(key=lambda path: rank(path, theirs.get(path)) if rank else len(theirs.get(path, "")))
    contrasts = [
        f"{path} is {ours.get(path)!s:.40} or {theirs.get(path)!s:.40}" for path in paths[:4]
    ]
    cause = (
        f"the state key leaves something out. It is {usual[-1].state.key} {_way(usual)}, and also "
        f"{_way(doubt.route)}, but the joint action {doubt.joint} then {what}. "
        + f"There, {'; '.join(contrasts)}. "
        * bool(contrasts)
    )
    added = prober.method.added
    if paths and not prober.key_was_given and len(added) < MOST_ADDED:
        return StartOver(prober.method._replace(added=(*added, paths[0])))
    return DecPomdpError(cause + KEY_ADVICE)


def _attributes(survey: Survey, route: Route) -> Attributes:
    (report,) = survey.reports([Series(route, (), inspect=True)], "checks")
    return report.before or {}


def _way(route: Route) -> str:
    steps = ", ".join(str(leg.joint) for leg in route[1:])
    actions = f" and the joint actions {steps:.300}" if steps else ""
    return f"after reset(seed={route[0].seed}){actions}"
