"""The default planner on a factored model. It never lists joint states, actions or observations.

Variable elimination solves the first few steps, an *opening* (bounds/factored). That gives a bound,
and if those are all the steps, the optimum. Otherwise three searches share the budget.

- Best responses in local models (response_search.py) find long sequences, and what to remember.
  They go on from the results of the others.
- The search on patches (search.py) finds timing and conventions between neighbours. It changes a
  few of them at a time (patches.py), or splices a small team's policies (population.py), and
  judges a change by sampled episodes. Its policies are rules on the latest observations. It plans
  up to 20 steps, and repeats the middle ones (rules.py).
- The search among schedules (schedules.py) finds turns at something scarce.
"""

import math
from dataclasses import replace

from decpomdp.planners.algorithms.factored_search.conclusion import conclude
from decpomdp.planners.algorithms.factored_search.episodes import Team
from decpomdp.planners.algorithms.factored_search.response_search import (
    FAR_BEHIND,
    ResponseSearch,
)
from decpomdp.planners.algorithms.factored_search.rule_planner import SEARCH_END, RulePlanner
from decpomdp.planners.kernels.improvement.circuits import Small
from decpomdp.planners.task import Task

RESPONSES_WORK = 4e10  # without a time limit, best responses have this budget of their own
RESPONSES_WORK_AN_AGENT = 3e8  # or this for each agent
FEW_ROUNDS_WORK = 3e9  # at any effort, for responses to patches if those to a blind team fail

# The shares of the remaining budget for one phase after another.
FIRST_PATCHES_SHARE = 0.07
TURNS_SHARE = 0.75
SHAKES_SHARE = 0.75
SHAKES_SHARE_BESIDE_PATCHES = 0.06
LAST_PATCHES_SHARE = 0.9
RESPONSES_END = 0.95  # of the time

# How far the search on patches may lag; see ResponseSearch.lag_of.
WITHIN_REACH = 0.3  # to get more time
HOPELESS = 0.5  # after its first sweeps, to go on at all


def plan(task: Task, width: int | None, effort: float, threads: int) -> None:
    planner, start = RulePlanner(task, width, effort, threads), task.start
    if not start:
        planner.propose(planner.memory.blank())
    starts, optimal = planner.openings()
    if optimal:
        task.start = None  # the user's start cannot beat an optimum
        conclude(task, planner.graphs(starts[0]), planner.until(1), threads)
        return
    blind = planner.best_blind_policy()
    if not start:
        task.propose(lambda: blind.graphs, None)
    starts = [planner.memory.imitating(start), *starts] if start else starts
    if width:  # it limits what an agent remembers, which a best response does not heed
        found: Team = planner.graphs(planner.improved(starts))
    else:
        found = _searched(planner, starts, blind.graphs)
    rest = planner.budget.fork((1 - SEARCH_END) * planner.budget.work)
    conclude(task, found, rest, threads, blind)
    if task.budget.seconds < math.inf:
        task.budget.halt("time limit")


def _searched(planner: RulePlanner, starts: list[Small], blind: Team) -> Team:
    """Try each search. Time that is left goes to patches if they keep up, and else to shakes."""
    task, seconds = planner.task, planner.budget.seconds
    timed = seconds < math.inf
    work = planner.effort * max(RESPONSES_WORK, RESPONSES_WORK_AN_AGENT * len(blind))
    search = ResponseSearch(task, planner.scopes, planner.work if timed else work, planner.threads)
    if not search.is_affordable(blind):
        return planner.graphs(planner.improved(starts))
    whole = replace(task.budget.fork(math.inf if timed else work), seconds=RESPONSES_END * seconds)
    search.begin(blind, task.start, whole)
    planner.proposing, is_stuck = False, search.best is blind

    def is_hopeless(rules: Small) -> bool:
        return search.has_gained(whole) and search.lag_of(planner.graphs(rules), whole) > HOPELESS

    rules = planner.improved(starts, whole.stretch(FIRST_PATCHES_SHARE), is_hopeless)
    patched = planner.graphs(rules)
    patches_lead = search.keep_if_better(patched, whole)
    search.take_turns(whole.stretch(TURNS_SHARE))
    if not patches_lead:
        search.improve_best(whole.stretch(1 / 2))
    lag = search.lag_of(patched, whole)
    if goes_on := timed and lag < WITHIN_REACH:
        search.shake_best(whole.stretch(SHAKES_SHARE_BESIDE_PATCHES))
        goes_on = search.lag_of(patched, whole) < WITHIN_REACH
    if goes_on:
        starts = [rules] + [planner.memory.imitating(search.best)] * (search.best is not patched)
        patched = planner.graphs(planner.improved(starts, whole.stretch(LAST_PATCHES_SHARE)))
        lag = search.lag_of(patched, whole)
    if is_stuck and whole.left / 2 < FEW_ROUNDS_WORK:  # one round would settle nothing
        search.go_on_from(patched, task.budget.fork(FEW_ROUNDS_WORK))
    elif lag < FAR_BEHIND:
        search.go_on_from(patched, whole.stretch(1 if goes_on else 1 / 2))
    search.shake_best(whole.stretch(SHAKES_SHARE))
    search.improve_best(whole.stretch(1 / 4) if search.can_polish and timed else whole)
    if timed:
        search.polish_best(whole)
        search.shake_best(whole, again=True)
    return search.best
