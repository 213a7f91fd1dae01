"""Looking for twins: states with one key in which the env's attributes differ.

The key is complete if every twin goes on as the chart's own state does. So we search over all that
the env holds, and try each joint action in both with the same seeds. Most twins differ in nothing
that matters, such as a score so far, and may be too many to try. Those come first in which an
attribute with few values has a new one, as in width-based search (Lipovetzky and Geffner, 2012).
"""

import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from decpomdp.envs.builders.exploring.attributes import UNREAD, Attributes
from decpomdp.envs.builders.exploring.duels import Doubt, settle
from decpomdp.envs.builders.exploring.prober import Report, Series
from decpomdp.envs.builders.exploring.records import END, Joint, Leg, Route, State, Trial, differ
from decpomdp.envs.builders.exploring.survey import Survey
from decpomdp.envs.builders.exploring.traits import Drift

FEWEST_TRIALS, SHARE = 8000, 0.05  # in all; and of the samples, if that is more
RESETS = 24  # whose twins the search begins with, beside the chart's starts
AT_ONCE = 8  # twins, so that all cores have work and new values are still followed up soon
FIRST_SEEDS, MOST_SEEDS = 2, 512  # for a random step of each twin; they grow while trials are left
DUELS = 12  # at most. Twins may take their random numbers in another order, and so differ often


class Twin(NamedTuple):
    route: Route
    attributes: Attributes

    @property
    def state(self) -> State:
        return self.route[-1].state


def check_twins(survey: Survey, drift: Drift, for_proof: bool) -> bool:
    """Returns whether all twins were tried, and each went on exactly as its key says.

    For a proof it may take all the samples, which a deterministic env has no other use for.
    """
    search = _Search(survey, drift)
    usual = max(FEWEST_TRIALS, SHARE * survey.samples)
    most = max(usual, survey.samples) if for_proof else usual
    while search.waiting and (search.trials < usual or search.trials + search.due < most):
        search.expand()
    seeds = 4 * FIRST_SEEDS
    while seeds <= MOST_SEEDS and search.trials < usual:
        for begin in range(0, len(search.random_twins), AT_ONCE):
            if search.trials < usual:
                search.compare(search.random_twins[begin : begin + AT_ONCE], seeds)
        seeds *= 4
    return search.flawless and not search.waiting


class _Search:
    def __init__(self, survey: Survey, drift: Drift) -> None:
        self.survey, self.chart, self.seeds = survey, survey.chart, survey.seeds(MOST_SEEDS)
        self.trials = self.due = 0  # those that were made, and those that the waiting twins need
        self.drift, self.flawless, self.doubts = drift, not drift.hides_state, list[Doubt]()
        self.waiting: list[tuple[float, int, int, Twin]] = []  # a heap
        self.random_twins: list[Twin] = []
        self._order = itertools.count()
        self._depth: dict[tuple[State, int], int] = {}  # the fewest steps to each twin
        self._values: dict[str, set[int]] = defaultdict(set)  # hashed, by attribute
        self._harmless: dict[Joint, set[tuple[str, str]]] = defaultdict(set)  # paths with texts
        self._usual: dict[tuple[State, int], Sequence[Trial]] = {}  # by the number of seeds

        prober = survey.workers.prober
        routes = [(Leg(None, seed, prober.reset(seed).state),) for seed in survey.seeds(RESETS)]
        starts = [node.route() for node in self.chart.nodes.values() if node.depth == 0]
        self._meet_ends_of([*routes, *survey.rng.sample(starts, min(RESETS, len(starts)))])

    def expand(self) -> None:
        twins = [heapq.heappop(self.waiting)[-1] for _ in range(min(AT_ONCE, len(self.waiting)))]
        self.due -= sum(len(self._steps(twin.state, FIRST_SEEDS)) for twin in twins)
        for twin, report in zip(twins, self.compare(twins, FIRST_SEEDS), strict=True):
            steps = self._steps(twin.state, FIRST_SEEDS)
            if len(steps) > len(self.chart.nodes[twin.state].rows):
                self.random_twins.append(twin)
            for step, trial, held in zip(steps, report.trials, report.after, strict=False):
                self._meet(Twin((*twin.route, Leg(*step, trial.arrival.state)), held))

    def compare(self, twins: Sequence[Twin], seeds: int) -> list[Report]:
        """Try them beside the chart's own states, and settle the first difference of each."""
        states = [*dict.fromkeys(t.state for t in twins if (t.state, seeds) not in self._usual)]
        jobs = [
            Series(self.chart.nodes[state].route(), self._steps(state, seeds)) for state in states
        ]
        inspect = seeds == FIRST_SEEDS
        jobs += [
            Series(twin.route, self._steps(twin.state, seeds), True, inspect) for twin in twins
        ]
        self.trials += sum(len(job.steps) for job in jobs)
        reports = [*self.survey.reports(jobs, "the key")]
        for state, report in zip(states, reports, strict=False):
            self._usual[state, seeds] = report.trials
        doubts = [
            doubt
            for twin, report in zip(twins, reports[len(states) :], strict=True)
            for doubt in self._doubts(twin, seeds, report.trials)[:1]
        ]
        for doubt in doubts:
            if len(self.doubts) < DUELS:
                self.doubts.append(doubt)
                settle(self.survey, [doubt], partial(self._rank, doubt.joint))
        return reports[len(states) :]

    def _doubts(self, twin: Twin, seeds: int, trials: Sequence[Trial]) -> list[Doubt]:
        """The joint actions that went otherwise than in the chart's state, certain ones first."""
        last, rows = len(twin.route) == self.chart.horizon, self.chart.nodes[twin.state].rows
        pairs = zip(
            self._steps(twin.state, seeds), self._usual[twin.state, seeds], trials, strict=False
        )
        odd = [
            joint
            for (joint, _), *pair in pairs
            if differ(pair[0], pair[1], self.chart.largest_reward, last)
        ]
        self.flawless &= not odd and UNREAD not in twin.attributes
        for joint in rows.keys() - odd:
            self._harmless[joint].update(twin.attributes.items())
        if self.survey.noisy:  # seeds then decide nothing, so only a pattern is worth a duel
            odd = [joint for joint in odd if odd.count(joint) > seeds // 2]
        odd.sort(key=lambda joint: (self.survey.is_random(rows[joint]), -odd.count(joint)))
        return [Doubt(twin.route, joint) for joint in odd]

    def _rank(self, joint: Joint, path: str, text: str | None) -> tuple[bool, int]:
        """Blame a value that has never been harmless, of an attribute with few values."""
        return (path, text) in self._harmless[joint], len(self._values[path])

    def _steps(self, state: State, seeds: int) -> list[tuple[Joint, int]]:
        rows = self.chart.nodes[state].rows
        return [
            (joint, seed)
            for joint, tally in rows.items()
            for seed in self.seeds[: seeds if self.survey.is_random(tally) else 1]
        ]

    def _meet_ends_of(self, routes: Sequence[Route]) -> None:
        routes = [route for route in routes if route[-1].state != END]
        jobs = [Series(route, (), inspect=True) for route in routes]
        for route, report in zip(routes, self.survey.reports(jobs, "the key"), strict=True):
            self._meet(Twin(route, report.before or {}))

    def _meet(self, twin: Twin) -> None:
        depth, node = len(twin.route) - 1, self.chart.nodes.get(twin.state)
        if twin.state == END or depth == self.chart.horizon:
            return
        if node is None or not node.rows or node.depth > depth:  # it came by a rare outcome
            self.flawless = False
            return
        identity = (
            twin.state,
            hash((frozenset(twin.attributes.items()), depth * self.drift.counts_steps)),
        )
        if self._depth.get(identity, math.inf) <= depth:
            return
        self._depth[identity], rarity = depth, math.inf
        for path, text in twin.attributes.items():
            if hash(text) not in (values := self._values[path]):
                values.add(hash(text))
                rarity = min(rarity, len(values))
        self.due += len(self._steps(twin.state, FIRST_SEEDS))
        heapq.heappush(self.waiting, (rarity, depth, next(self._order), twin))
