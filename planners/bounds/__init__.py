"""Upper bounds on the best value, from telling the agents more than they can know.

- Told the state at every step, they face the underlying MDP.
- Told each other's observations, they face a POMDP, which the fast informed bound bounds.
- Told the state every r steps, they face a Dec-POMDP of r steps from each state, with the bound
  for the later steps as its final reward. A larger r is usually tighter but not always, so each
  state and step keeps the least that any r gave.

A table of ceilings, [steps to go, state], holds such bounds for a known state. Work is counted in
multiply-adds, of which about a billion take a second.
"""

import math
from collections.abc import Callable

import numpy as np

from decpomdp.planners.kernels.informed import informed_backup
from decpomdp.planners.kernels.mdp import top_down
from decpomdp.planners.kernels.occupancy import entries_of
from decpomdp.planners.kernels.prospects import reveal_after_two
from decpomdp.planners.kernels.types import NONE, Floats, Occupancy, Values
from decpomdp.planners.kernels.values import action_values, best_values
from decpomdp.planners.search.astar import Search, Stage
from decpomdp.planners.task import OutOfRoom, Task
from decpomdp.planners.values.tables import start_of

SHALLOW_STEPS, DEEP_STEPS = 1000, 120  # tables go this far, and are extrapolated beyond
LONGEST_PERIOD = 60  # that extrapolation looks for
DEEPEST = 12  # r, except from the start
FIRST_COST, GROWTH = 1e6, 4.0  # guesses: what r = 3 costs from a state, and each further step


def shallow_bounds(task: Task, work: float) -> Floats:
    """Tighten the task's bound by the MDP and by r = 2. Returns the ceilings."""
    _record(task, "mdp", _from_start(task, task.mdp_values, 1))
    ceilings = task.mdp_values[: SHALLOW_STEPS + 1].copy()
    for to_go in range(2, len(ceilings)):
        work = _back_up(task, ceilings, to_go, work)
        if work < 0:
            ceilings = ceilings[:to_go]
            break
    _record(task, "reveal", _from_start(task, ceilings, 2))
    return ceilings


def deep_bounds(task: Task, work_left: Callable[[float], float]) -> None:
    """Tighten the task's bound every way. work_left says what remains, given what was spent."""
    budget = work_left(0.0)
    ceilings = shallow_bounds(task, 0.2 * budget)
    spent = _informed_bound(task, 0.1 * budget)
    complete = len(ceilings) > task.horizon
    if complete and task.horizon <= DEEPEST:  # the whole problem may be within reach
        spent += _search_from_start(task, ceilings, 0.2 * work_left(spent))
    ceilings = ceilings[: DEEP_STEPS + 1]
    deepener = _Deepener(task, ceilings)
    for to_go in range(3, len(ceilings)):
        if task.stop[0]:
            return
        share = 0.85 * work_left(spent) / (len(ceilings) - to_go)
        spent += share - max(_back_up(task, ceilings, to_go, share), 0)
        spent += deepener.deepen(to_go, share * (to_go < task.horizon))
    _record(task, "reveal", _from_start(task, ceilings, deepener.deepest))
    if len(ceilings) > task.horizon:
        _search_from_start(task, ceilings, work_left(spent))


def _record(task: Task, kind: str, bound: float) -> None:
    task.bounds[kind] = min(task.bounds.get(kind, math.inf), float(bound))
    task.tighten(float(bound))


def _back_up(task: Task, ceilings: Floats, to_go: int, work: float) -> float:
    """Lower one row by r = 1 and r = 2. Returns the work that is left: negative if it ran out."""
    tables = task.tables
    hope = action_values(tables, ceilings[to_go - 1])
    np.minimum(ceilings[to_go], best_values(hope), out=ceilings[to_go])
    second = Values(tables.actions, action_values(tables, ceilings[to_go - 2]))
    work -= 2e4 + 3 * len(tables.probability)
    return reveal_after_two(tables, hope, second, ceilings[to_go], work, task.stop)


def _informed_bound(task: Task, work: float) -> float:
    """Returns the work that it took, which is none if it would take more than is given."""
    tables = task.tables
    cost = task.horizon * (
        2e4 + len(tables.probability) * len(tables.reward) + 500 * tables.reward.size
    )
    if cost > work:
        return 0.0
    values = tables.reward.T.copy()
    for _ in range(task.horizon - 1):
        task.check()
        values = informed_backup(tables, values)
    _record(task, "pomdp", (tables.start @ values).max())
    return float(cost)


def _search_from_start(task: Task, ceilings: Floats, work: float) -> float:
    """Reveal nothing for the first r steps, for growing r. Returns the work that it took."""
    left = work
    for depth in range(1, task.horizon + 1):
        if left <= 0:
            break
        search = Search(task, ceilings[task.horizon - depth : task.horizon + 1], left)
        _record(task, "reveal", _bound_of(search, Stage(depth, start_of(task.tables))))
        left = search.allowance
    return work - left


def _bound_of(search: Search, root: Stage) -> float:
    try:
        return search.run(root).bound
    except (OutOfRoom, MemoryError):
        search.allowance = -1.0
        return math.inf


class _Deepener:
    """Spends each step's work on the states and depths where a unit of it should count most."""

    def __init__(self, task: Task, ceilings: Floats) -> None:
        self.task, self.ceilings, self.deepest = task, ceilings, 2
        steps, states = len(ceilings) - 1, len(task.tables.start)
        greedy = top_down(
            task.tables, ceilings, np.full(steps, NONE), np.ones(steps), NONE, 1000, task.stop
        )
        _, visits = entries_of(greedy)
        # A state that the optimistic policy avoids counts a little: it may be its next choice.
        self.weight = np.sqrt(
            np.bincount(visits.state, visits.mass, states) / steps + 1e-3 / states
        )
        self.cost = np.full((states, DEEPEST + 2), np.inf)  # [state, r] as last seen or guessed
        self.cost[:, 3] = FIRST_COST

    def deepen(self, to_go: int, work: float) -> float:
        """Lower one row of the ceilings. Returns the work that it took."""
        searches, spent = dict[int, Search](), 0.0
        merit = (self.weight[:, None] / self.cost)[:, : min(to_go, DEEPEST) + 1]
        for index in np.argsort(-merit, axis=None)[: np.count_nonzero(merit)].tolist():
            state, depth = divmod(index, merit.shape[1])
            if spent + self.cost[state, depth] > work:
                break
            if depth not in searches:
                searches[depth] = Search(self.task, self.ceilings[to_go - depth : to_go + 1])
                spent += FIRST_COST
            search = searches[depth]
            search.allowance = granted = 3 * self.cost[state, depth]
            known = Occupancy(
                np.array([state]),
                np.zeros((1, len(self.task.tables.actions)), np.int64),
                np.ones(1),
            )
            bound = _bound_of(search, Stage(depth, known))
            self.ceilings[to_go, state] = min(self.ceilings[to_go, state], bound)
            self.deepest = max(self.deepest, depth)
            cost = granted - max(search.allowance, 0)
            spent += cost
            self.cost[state, depth] = (
                (cost + self.cost[state, depth]) / 2 if search.allowance > 0 else cost
            )
            if search.allowance <= 0:  # its caches now hold loose bounds
                del searches[depth]
            elif self.cost[state, depth + 1] == np.inf:
                self.cost[state, depth + 1] = GROWTH * cost
        return spent


def _from_start(task: Task, ceilings: Floats, depth: int) -> float:
    """The bound for the whole horizon, from ceilings of which each row rests on `depth` before it.

    If the table ends early, it is extrapolated. Suppose that its last `depth` rows are at most c
    above those p earlier. Every backup is monotone and passes a constant through, so each further
    row is then at most c above the one p earlier, too.
    """
    tables, known = task.tables, len(ceilings) - 1
    if known >= task.horizon:
        return float(tables.start @ ceilings[task.horizon])
    rest = (tables.discount ** np.arange(known, task.horizon)).sum()
    bounds = [tables.start @ ceilings[known] + rest * tables.reward.max()]
    for period in range(1, min(LONGEST_PERIOD, known + 1 - depth) + 1):
        rise = (ceilings[-depth:] - ceilings[-depth - period : -period]).max()
        rise = rise if tables.discount == 1 else max(rise, 0.0)
        periods = math.ceil((task.horizon - known) / period)
        bounds.append(tables.start @ ceilings[task.horizon - periods * period] + periods * rise)
    return float(min(bounds))
