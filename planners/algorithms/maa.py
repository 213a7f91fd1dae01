"""Multi-agent A*, which is optimal (Szer, Charpillet and Zilberstein, 2005), in its modern form.

Histories are clustered without loss (Oliehoek, Spaan, Amato and Whiteson, 2013). Nodes grow by one
decision at a time and are bounded by smaller searches (Koops, Jansen, Junges and Simao, 2023).
A short run of the anytime planner gives the incumbent, so mostly what is left is the proof.
"""

from decpomdp.planners.algorithms import anytime
from decpomdp.planners.kernels.mdp import mdp_values
from decpomdp.planners.search.astar import Search, Stage
from decpomdp.planners.task import Task
from decpomdp.planners.values.tables import start_of

INCUMBENT_WORK, MOST_WORK = 2e6, 2e9  # times the horizon squared: far less than a proof takes


def plan(task: Task) -> None:
    anytime.improve(task, task.budget.fork(min(INCUMBENT_WORK * task.horizon**2, MOST_WORK)))
    task.incumbent.details, task.budget.progress = {}, 0.0
    task.reserve(task.horizon * task.raised.start.nbytes, "the heuristic", keep=True)
    heuristic = mdp_values(task.raised, task.horizon, task.budget.meter)
    task.check()
    search = Search(task.raised, heuristic, task.budget)
    root = Stage(task.horizon, start_of(task.raised))
    bound, goal = search.run(root, floor=task.incumbent.floor(), report=task.tighten)
    if goal is not None:
        task.prove(search.policy(goal))
    task.tighten(bound)
