"""The search for aliases: states that have the same key, but differ in the env's attributes.

The key is complete if every alias behaves as the graph's state with that key does. So we search
over all that the env holds, and try each joint action in both with the same seeds. Most aliases
differ in nothing that matters, such as a score so far, and may be too many to try. Those come first
in which an attribute with few values has a new one, as in width-based search (Lipovetzky and
Geffner, 2012).
"""

import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from decpomdp.envs.builders.exploring.attributes import UNREADABLE, Attributes
from decpomdp.envs.builders.exploring.differences import trials_differ
from decpomdp.envs.builders.exploring.env_checks import PersistentAttributes
from decpomdp.envs.builders.exploring.explorer import Explorer
from decpomdp.envs.builders.exploring.jobs import JobResult, SeriesJob
from decpomdp.envs.builders.exploring.paired_tests import SuspectStep, run_paired_tests
from decpomdp.envs.builders.exploring.records import (
    END,
    ActionTuple,
    KeyedState,
    Route,
    RouteStep,
    TrialResult,
)

MIN_BUDGET = 8000  # trials
BUDGET_SHARE = 0.05  # of the samples, if that is more
ROOT_RESETS = 24  # the search begins with so many new resets, and so many of the graph's starts
ALIASES_PER_BATCH = 8  # enough for all cores, and few enough that new values are followed up soon
MIN_SEEDS = 2  # for each random step of an alias
MAX_SEEDS = 512  # up to which they grow, while the budget lasts
MAX_PAIRED_TESTS = 12  # aliases may take their random numbers in another order, and so differ often


class Alias(NamedTuple):
    route: Route
    attributes: Attributes  # at the end of the route

    @property
    def state(self) -> KeyedState:
        return self.route[-1].state


def search_for_aliases(
    explorer: Explorer, persistent: PersistentAttributes, seek_proof: bool
) -> bool:
    """Return whether the key is proven complete: all aliases were tried, and none differed.

    A proof may take all the samples, for which a deterministic env has no other use.
    """
    search = _AliasSearch(explorer, persistent)
    budget = max(MIN_BUDGET, BUDGET_SHARE * explorer.samples)
    proof_budget = max(budget, explorer.samples) if seek_proof else budget
    while search.queue and (
        search.trials_made < budget or search.trials_made + search.trials_queued < proof_budget
    ):
        search.expand()
    seed_count = 4 * MIN_SEEDS
    while seed_count <= MAX_SEEDS and search.trials_made < budget:
        for begin in range(0, len(search.random_aliases), ALIASES_PER_BATCH):
            if search.trials_made < budget:
                search.compare(search.random_aliases[begin : begin + ALIASES_PER_BATCH], seed_count)
        seed_count *= 4
    return search.proof_holds and not search.queue


class _AliasSearch:
    def __init__(self, explorer: Explorer, persistent: PersistentAttributes) -> None:
        self.explorer = explorer
        self.graph = explorer.graph
        self.persistent = persistent
        self.seeds = explorer.new_seeds(MAX_SEEDS)
        self.trials_made = 0
        self.trials_queued = 0  # those that the aliases in the queue will need
        self.proof_holds = not persistent.hides_state
        self.queue: list[tuple[float, int, int, Alias]] = []  # a heap, by novelty, depth and age
        self.random_aliases: list[Alias] = []  # the expanded ones that have random steps
        self._paired_tests = 0
        self._counter = itertools.count()
        self._depths: dict[tuple[KeyedState, int], int] = {}  # the fewest steps to each alias
        self._value_hashes: dict[str, set[int]] = defaultdict(set)  # by attribute
        # By joint action: the attributes, as (path, text), of aliases in which it went as expected.
        self._harmless: dict[ActionTuple, set[tuple[str, str]]] = defaultdict(set)
        # By state and number of seeds: the trials after the graph's route.
        self._expected: dict[tuple[KeyedState, int], Sequence[TrialResult]] = {}
        self._push_roots()

    def expand(self) -> None:
        """Compare the most novel aliases with the graph, and queue their successors."""
        size = min(ALIASES_PER_BATCH, len(self.queue))
        aliases = [heapq.heappop(self.queue)[-1] for _ in range(size)]
        self.trials_queued -= sum(len(self._steps(alias.state, MIN_SEEDS)) for alias in aliases)
        for alias, result in zip(aliases, self.compare(aliases, MIN_SEEDS), strict=True):
            steps = self._steps(alias.state, MIN_SEEDS)
            if len(steps) > len(self.graph.nodes[alias.state].rows):
                self.random_aliases.append(alias)
            for step, trial, attributes in zip(
                steps, result.trials, result.attributes_after, strict=False
            ):
                route = (*alias.route, RouteStep(*step, trial.successor.state))
                self._push(Alias(route, attributes))

    def compare(self, aliases: Sequence[Alias], seed_count: int) -> list[JobResult]:
        """Try aliases beside the graph's states, and test the first difference of each."""
        states = dict.fromkeys(alias.state for alias in aliases)
        new_states = [state for state in states if (state, seed_count) not in self._expected]
        jobs = [
            SeriesJob(self.graph.nodes[state].route(), self._steps(state, seed_count))
            for state in new_states
        ]
        expanding = seed_count == MIN_SEEDS
        jobs += [
            SeriesJob(alias.route, self._steps(alias.state, seed_count), read_attributes=expanding)
            for alias in aliases
        ]
        self.trials_made += sum(len(job.steps) for job in jobs)
        results = [*self.explorer.run(jobs, "the key")]
        for state, result in zip(new_states, results, strict=False):
            self._expected[state, seed_count] = result.trials
        alias_results = results[len(new_states) :]
        suspects = [
            SuspectStep(alias.route, joint_action)
            for alias, result in zip(aliases, alias_results, strict=True)
            for joint_action in self._differing_actions(alias, seed_count, result.trials)[:1]
        ]
        for suspect in suspects[: MAX_PAIRED_TESTS - self._paired_tests]:
            self._paired_tests += 1
            blame_order = partial(self._blame_order, suspect.joint_action)
            run_paired_tests(self.explorer, [suspect], blame_order)
        return alias_results

    def _differing_actions(
        self, alias: Alias, seed_count: int, trials: Sequence[TrialResult]
    ) -> list[ActionTuple]:
        """The joint actions that did not go as in the graph's state, deterministic ones first."""
        rows = self.graph.nodes[alias.state].rows
        is_last_step = len(alias.route) == self.graph.horizon
        steps = self._steps(alias.state, seed_count)
        differing = [
            joint_action
            for (joint_action, _), expected, actual in zip(
                steps, self._expected[alias.state, seed_count], trials, strict=False
            )
            if trials_differ(expected, actual, self.graph.largest_reward, is_last_step)
        ]
        self.proof_holds &= not differing and UNREADABLE not in alias.attributes
        for joint_action in rows.keys() - differing:
            self._harmless[joint_action].update(alias.attributes.items())
        if self.explorer.hidden_noise:  # seeds then decide nothing, so only a pattern is suspect
            differing = [each for each in differing if differing.count(each) > seed_count // 2]
        return sorted(differing, key=lambda action: self.explorer.may_be_random(rows[action]))

    def _blame_order(
        self, joint_action: ActionTuple, path: str, text: str | None
    ) -> tuple[bool, int]:
        """Blame a value that has never been harmless, of an attribute with few values."""
        return (path, text) in self._harmless[joint_action], len(self._value_hashes[path])

    def _steps(self, state: KeyedState, seed_count: int) -> list[tuple[ActionTuple, int]]:
        """Pair each joint action with one seed, or with `seed_count` if it may be random."""
        return [
            (joint_action, seed)
            for joint_action, counts in self.graph.nodes[state].rows.items()
            for seed in self.seeds[: seed_count if self.explorer.may_be_random(counts) else 1]
        ]

    def _push_roots(self) -> None:
        explorer = self.explorer
        routes: list[Route] = [
            (RouteStep(None, seed, explorer.runner.reset(seed).state),)
            for seed in explorer.new_seeds(ROOT_RESETS)
        ]
        starts = [node.route() for node in self.graph.nodes.values() if node.depth == 0]
        routes += explorer.rng.sample(starts, min(ROOT_RESETS, len(starts)))
        routes = [route for route in routes if route[-1].state != END]
        jobs = [SeriesJob(route, (), read_attributes=True) for route in routes]
        for route, result in zip(routes, explorer.run(jobs, "the key"), strict=True):
            self._push(Alias(route, result.attributes_before or {}))

    def _push(self, alias: Alias) -> None:
        """Queue an alias, unless it has been reached in as few steps before."""
        depth = len(alias.route) - 1
        if alias.state == END or depth == self.graph.horizon:
            return
        node = self.graph.nodes.get(alias.state)
        if node is None or not node.rows or node.depth > depth:  # it came by a rare outcome
            self.proof_holds = False
            return
        # A step count among the ignored attributes would tell aliases of different depths apart.
        contents = frozenset(alias.attributes.items()), depth * self.persistent.counts_steps
        identity = alias.state, hash(contents)
        if self._depths.get(identity, math.inf) <= depth:
            return
        self._depths[identity] = depth
        novelty = math.inf  # the fewest values of any attribute that has a new one here
        for path, text in alias.attributes.items():
            if hash(text) not in (values := self._value_hashes[path]):
                values.add(hash(text))
                novelty = min(novelty, len(values))
        self.trials_queued += len(self._steps(alias.state, MIN_SEEDS))
        heapq.heappush(self.queue, (novelty, depth, next(self._counter), alias))
