"""A move for a long finite horizon, where all but the ends is much like an infinite one."""

from decpomdp.planners.algorithms.anytime import moves as finite
from decpomdp.planners.algorithms.anytime.folding import moves
from decpomdp.planners.graphs import layers_of
from decpomdp.planners.incumbent import Candidate

LONGEST_VIEW = 1000  # steps that the discount looks ahead: by then the start hardly counts
KICKING = 0.25  # of the job's work


def unrolled_fold(job: finite.Job, parents: list[Candidate]) -> Candidate:
    """Fold shorter policies into controllers. Unroll the best, and ascend, which mends its ends."""
    task, finds = job.task, list[moves.Found]()
    discount = min(task.tables.discount, 1 - 1 / min(job.horizon, LONGEST_VIEW))
    tables = task.tables._replace(discount=discount)
    folding = moves.Job.within(tables, False, job.rng, job.budget, job.work)
    for plan, _ in parents:
        own = folding._replace(budget=job.budget.part(job.work / len(parents)))
        longest = int(2 * (len(plan.width) / 2) ** job.rng.random())
        finds += [found for found in moves.fold(own, plan, longest) if found.size <= job.width]
    if not finds:
        return finite.tile(job, parents)
    best = max(finds, key=lambda found: found.value)
    kicked = moves.kick(folding._replace(budget=job.budget.part(KICKING * job.work)), best)
    best = max([best, *kicked], key=lambda found: found.value)
    return finite.refine(job, layers_of(task.tables, best.team, job.horizon), patience=0)
