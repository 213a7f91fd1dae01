"""Multi-agent A*, which is optimal (Szer, Charpillet and Zilberstein, 2005), in its modern form.

Histories are clustered without loss (Oliehoek, Spaan, Amato and Whiteson, 2013). Nodes grow by one
decision at a time and are bounded by smaller searches (Koops, Jansen, Junges and Simao, 2023).
If the proof is not quick, a short local search gives a policy to fall back on.
"""

from decpomdp.core.processes import cores
from decpomdp.planners.algorithms import anytime
from decpomdp.planners.algorithms.layer_search.schedule import seeded_layer_search
from decpomdp.planners.algorithms.starts import blind_policy
from decpomdp.planners.budget import Budget
from decpomdp.planners.jobs import alone
from decpomdp.planners.kernels.basics.rounding import LONGEST_SEARCH
from decpomdp.planners.kernels.bounds.mdp import mdp_values
from decpomdp.planners.kernels.helpers import LOCAL_SEARCH
from decpomdp.planners.search.prover import Prover, floor_of, report
from decpomdp.planners.task import Abilities, Task

QUICK_WORK = 1e8  # of the exact search's first attempt
WORK_GROWTH = 4  # each next attempt gets so many times as much
INCUMBENT_WORK = 2e6  # of the local search, times the horizon squared: far less than a proof takes
MOST_INCUMBENT_WORK = 2e9


@Abilities(condensed_tables=True, compiled_ahead=LOCAL_SEARCH)
def plan(task: Task) -> None:
    blind_policy(task)
    if task.horizon > LONGEST_SEARCH:  # the default planner's bounds are the only hope of a proof
        anytime.plan(task)
        return
    task.reserve(task.horizon * task.raised.start.nbytes, "the heuristic", keep=True)
    heuristic = mdp_values(task.raised, task.horizon, task.budget.meter)
    task.check()
    prover, work = Prover(task, heuristic, task.budget), QUICK_WORK
    while not _finishes(task, prover, task.budget.part(work)):
        if work == QUICK_WORK:
            local_work = min(INCUMBENT_WORK * task.horizon**2, MOST_INCUMBENT_WORK)
            _search_locally(task, local_work)
            task.incumbent.details, task.budget.progress = {}, 0.0
        work *= WORK_GROWTH


def _search_locally(task: Task, work: float) -> None:
    search = seeded_layer_search(task, task.budget.fork(work), None)
    alone(search.next_job, search.budget, cores())
    task.check()


def _finishes(task: Task, prover: Prover, budget: Budget) -> bool:
    result = prover.go_on(task.horizon, floor_of(task.incumbent), budget)
    report(result, task)
    task.check()
    return result.finished
