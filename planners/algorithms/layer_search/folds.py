"""A move for a long finite horizon, where all but the ends is much like an infinite one."""

from decpomdp.planners.algorithms.controller_search import moves
from decpomdp.planners.algorithms.layer_search import moves as finite
from decpomdp.planners.graphs import Candidate, layers_of

LONGEST_VIEW = 1000  # steps that the discount looks ahead: by then the start hardly counts
KICKING = 0.25  # of the attempt's work


def unrolled_fold(attempt: finite.Attempt, parents: list[Candidate]) -> Candidate:
    """Fold shorter policies into controllers. Unroll the best, and ascend, which mends its ends."""
    task, finds = attempt.task, list[moves.FoundControllers]()
    discount = min(task.tables.discount, 1 - 1 / min(attempt.horizon, LONGEST_VIEW))
    tables = task.tables._replace(discount=discount)
    folding = moves.ControllerAttempt.within(
        tables, False, attempt.rng, attempt.budget, attempt.work
    )
    for plan, _ in parents:
        own = folding._replace(budget=attempt.budget.part(attempt.work / len(parents)))
        longest = int(2 * (len(plan.width) / 2) ** attempt.rng.random())
        finds += [found for found in moves.fold(own, plan, longest) if found.size <= attempt.width]
    if not finds:
        return finite.tile(attempt, parents)
    best = max(finds, key=lambda found: found.value)
    kicked = moves.kick(folding._replace(budget=attempt.budget.part(KICKING * attempt.work)), best)
    best = max([best, *kicked], key=lambda found: found.value)
    return finite.refine(attempt, layers_of(task.tables, best.team, attempt.horizon), patience=0)
