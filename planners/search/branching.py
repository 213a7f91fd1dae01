"""Branch and bound over partial policies, one decision at a time (Koops and others, 2023).

A decision is one agent's action for one cluster of its histories, which is a *type*. A *case* is a
joint type. The *floor* is the value to beat: a branch whose upper bound is no higher is pruned.

A partial decision rule has two upper bounds. Each reveals information to the agents, which splits
the problem into subproblems. This same search solves those when a bound depends on them.

- By case: after this step's action, everyone is told the joint history.
- By group: everyone was told the joint history at an earlier step, and nothing since. That tells
  them less, so it is tighter; but its subproblems are larger, and change with each decision.

The search is depth first, so a poor first choice could hold it for ever. Each *attempt* at a
subproblem therefore has a limit on its work. If it fails, the next one prunes at a higher value and
gets more work. That brings the bound down step by step, as A* would, while the memo spares most of
the repeated work.
"""

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.basics.indices import copy_rule, most_of, total_of
from decpomdp.planners.kernels.basics.occupancy import occupancy_at
from decpomdp.planners.kernels.basics.rounding import beats
from decpomdp.planners.kernels.bayesian.games import cases_of
from decpomdp.planners.kernels.evaluation.clusters import clusters_of
from decpomdp.planners.kernels.jit import kernel, leaf, part_of_caller
from decpomdp.planners.kernels.scratch import Scratch, ints, spare
from decpomdp.planners.kernels.types import NONE, Occupancy
from decpomdp.planners.search.context import (
    DROP,
    FIRST_ATTEMPT_WORK,
    LOWER,
    UPPER,
    WORK,
    Context,
    attempt_over,
    belief_notes,
    note_rule,
    problem_notes,
    read_rule,
    search_over,
    start_attempt,
    take_room,
)
from decpomdp.planners.search.last_game import play_last_game
from decpomdp.planners.search.partial_rules import (
    Completions,
    bounds_of_choices,
    new_completions,
    partial_bound,
)
from decpomdp.planners.search.problems import (
    Problem,
    belief_of,
    clustered,
    next_problem,
    plain_problem,
    regrouped,
    with_groups,
)
from decpomdp.planners.search.stages import (
    GroupBounds,
    StageGame,
    agrees,
    new_group_bounds,
    new_path,
    next_node,
    open_stage,
)

# The work of the search's parts, as measured.
PROBLEM_WORK = 4000  # of one call of solve
ENTRY_WORK = 120  # of clustering and looking up one entry of an occupancy
OUTCOME_WORK = 15  # of following one outcome to the next occupancy
NODE_WORK = 500  # of bounding one node, apart from its loops

SMALL_GAME_SIZE = 4000  # entries times joint choices: up to this, solving again beats the memo
OVERSHOOT = 2  # a subproblem is asked to lower a bound by so many times what would suffice
SUBPROBLEM_SHARE = 0.25  # a subproblem gets this share of the attempt's work, times its probability
MOST_CHARGED_WORK = 1e4  # to an attempt for a subproblem, whose result also serves later attempts
SMALLEST_DISCOUNT = 1e-300  # in place of 0, which would make nonsense of infinite bounds


@kernel
def solve_from(
    context: Context, to_go: int, occupancy: Occupancy, rule: Ints, floor: float
) -> tuple[float, float]:
    """Call `solve` from Python, for `to_go` steps from an occupancy."""
    scratch = spare(context.scratch)
    return solve(context, plain_problem(to_go, occupancy, rule, 0, np.inf, scratch), floor, scratch)


@kernel
def solve(context: Context, given: Problem, floor: float, scratch: Scratch) -> tuple[float, float]:
    """Return a lower and an upper bound on a problem's optimal value.

    The problem's rule is completed to the first step of a policy that earns the lower bound. Unless
    the budget or the problem's work limit runs out, the two bounds meet or the upper one is down to
    the floor.
    """
    entries, total = len(given.occupancy.mass), total_of(given.occupancy.mass)
    context.meter.spent[0] += PROBLEM_WORK
    if total == 0:  # it was too unlikely to count
        return 0.0, 0.0
    spent, deadline, allowance = context.meter.spent[0], context.deadline[0], context.allowance[0]
    last = given.to_go == context.last_steps
    if last and given.work_limit:
        start_attempt(context, given.work_limit)
    if last and entries * context.last_values.table.shape[1] <= SMALL_GAME_SIZE:
        lower, upper = play_last_game(context, given.occupancy, given.rule, floor, scratch)
    else:
        context.meter.spent[0] += ENTRY_WORK * entries
        cluster = clusters_of(given.occupancy, given.rule, scratch)
        problem, floor = clustered(given, cluster, total, scratch), floor / total
        notes = problem_notes(context, problem, scratch)
        if _unsettled(notes, floor) and not 0 < given.work_limit < notes[WORK]:
            problem = with_groups(problem, given.groups, cluster, total, scratch)
            _work_on(context, problem, floor, notes, scratch)
        read_rule(notes, cluster, given.occupancy.node, given.rule)
        lower, upper = total * notes[LOWER], total * notes[UPPER]
    if given.work_limit:
        context.allowance[0] = allowance
        context.deadline[0] = deadline + max(context.meter.spent[0] - spent - MOST_CHARGED_WORK, 0)
    return lower, upper


@leaf
def _unsettled(notes: Floats, floor: float) -> bool:
    """Return whether a problem may have a policy above both the floor and the best one found."""
    return beats(notes[UPPER], max(floor, notes[LOWER]))


@part_of_caller
def _work_on(
    context: Context, problem: Problem, floor: float, notes: Floats, scratch: Scratch
) -> None:
    """Search a clustered problem, in as many attempts as its limit allows, and update its notes."""
    case, types = cases_of(problem.occupancy, scratch)
    words = _words_for(context, problem, len(types))
    fits, again = take_room(context, words), True
    if fits and problem.to_go == context.last_steps:
        floor = max(floor, notes[LOWER])
        lower, upper = play_last_game(context, problem.occupancy, problem.rule, floor, scratch)
        note_rule(notes, lower, problem.rule)
        notes[UPPER] = min(notes[UPPER], upper)
        if attempt_over(context) and not search_over(context):
            notes[WORK] = max(notes[WORK], 2 * problem.work_limit)
    elif fits:
        stage = open_stage(context, problem, case, types, scratch)
        while again:
            aim = _begin_attempt(context, notes, floor) if problem.work_limit else floor
            _walk(context, problem, stage, aim, notes, spare(scratch))
            again = problem.work_limit > 0 and _plan_attempt(context, notes, floor, aim)
            again = again and notes[WORK] <= problem.work_limit
    take_room(context, -words)


@leaf
def _begin_attempt(context: Context, notes: Floats, floor: float) -> float:
    """Start an attempt, and return its aim: it looks only for policies that earn more than that."""
    start_attempt(context, notes[WORK])
    return max(floor, notes[UPPER] - notes[DROP]) if notes[DROP] < np.inf else floor


@leaf
def _plan_attempt(context: Context, notes: Floats, floor: float, aim: float) -> bool:
    """Set the aim and work of the next attempt, and return whether there should be one.

    After an attempt that finished, the next aims lower. After one that ran out of work, the next
    aims higher and gets twice the work.
    """
    if search_over(context) or not _unsettled(notes, floor):
        return False
    if attempt_over(context):
        gap = notes[UPPER] - max(floor, notes[LOWER])
        notes[DROP] = min(notes[DROP], gap if gap < np.inf else abs(notes[UPPER]) + 1) / 2
        notes[WORK] *= 2
        return True
    notes[DROP] = 2 * notes[DROP] if notes[DROP] else np.inf
    return aim > floor


@part_of_caller
def _walk(
    context: Context,
    problem: Problem,
    stage: StageGame,
    floor: float,
    notes: Floats,
    scratch: Scratch,
) -> None:
    """Search this step's decision rules depth first, and update the problem's notes.

    From each complete rule that may beat the floor, the search goes on to the next step.
    """
    rule, groups = problem.rule, len(problem.groups.first) - 1
    completions = new_completions(stage.game, rule.shape[1], scratch)
    path = new_path(stage.game, rule, completions.earns.shape[2], scratch)
    by_group = new_group_bounds(rule, groups, len(path.agent), scratch)
    onward = regrouped(problem, stage.cases, context.last_steps)
    depth, bound, closed = 0, notes[UPPER], -np.inf  # `closed` bounds all the finished nodes
    while depth != NONE:
        floor = max(floor, notes[LOWER])
        if beats(bound, floor) and not (depth and attempt_over(context)):
            bound = min(bound, _bound_by_case(context, problem, stage, completions, floor, scratch))
        if (
            beats(bound, floor)
            and groups > 1
            and len(stage.order) > 1
            and not attempt_over(context)
        ):
            bound = min(bound, _bound_by_group(context, problem, by_group, depth, floor, scratch))
        promising = beats(bound, floor) and not attempt_over(context)
        if promising and depth < len(path.agent):
            bounds_of_choices(completions, path.agent[depth], path.type[depth], path.waiting[depth])
            path.bound[depth] = bound
        else:
            if promising:
                lower, upper = _solve_onward(context, onward, floor, spare(scratch))
                bound = min(bound, upper)
                note_rule(notes, min(lower, bound), rule)  # the heuristic may be below the exit
            closed = max(closed, bound if beats(bound, floor) else min(bound, floor))
            depth -= 1
        depth, bound = next_node(path, stage.game, depth, rule)
    notes[UPPER] = max(min(notes[UPPER], closed), notes[LOWER])


@part_of_caller
def _solve_onward(
    context: Context, problem: Problem, floor: float, scratch: Scratch
) -> tuple[float, float]:
    """Return the bounds of `solve` for a problem with a complete rule, from its next step's."""
    tables, entries = context.tables, len(problem.occupancy.mass) + problem.groups.first[-1]
    context.meter.spent[0] += OUTCOME_WORK * tables.mean_outcomes * entries
    (reward, following), discount = (
        next_problem(tables, problem, scratch),
        max(tables.discount, SMALLEST_DISCOUNT),
    )
    needed = (floor - reward) / discount
    lower, upper = solve(context, following, needed, scratch)
    bound = reward + discount * upper
    return reward + discount * lower, bound if beats(upper, needed) else min(bound, floor)


@part_of_caller
def _bound_by_case(
    context: Context,
    problem: Problem,
    stage: StageGame,
    completions: Completions,
    floor: float,
    scratch: Scratch,
) -> float:
    """Bound a partial rule as if everyone were told the case after this step's action.

    The payoffs on which the bound rests are lowered by solving subproblems, until the bound is down
    to the floor or no payoff falls.
    """
    payoff, bound, changed = stage.game.payoff, np.inf, True
    while changed:
        bound, work = partial_bound(stage.game, context.parts, problem.rule, completions)
        context.meter.spent[0] += NODE_WORK + work
        excess, changed = bound - floor, False
        if len(stage.order) == 1 or not beats(bound, floor):  # one case has nothing to be told
            break
        for case in stage.order:
            joint_action, mass = completions.maximiser[case], stage.game.mass[case]
            work_limit, before = _work_limit_for(context, mass), payoff[case, joint_action]
            if (
                stage.searched[case, joint_action] < work_limit
                and excess > 0
                and not attempt_over(context)
            ):
                free, wanted = spare(scratch), (before - OVERSHOOT * excess) / mass
                belief = belief_of(occupancy_at(stage.cases, case), free)
                revealed = plain_problem(
                    problem.to_go,
                    belief,
                    ints(free, len(completions.earns), 1),
                    0,
                    work_limit,
                    free,
                )
                upper, searched = _bound_payoff(context, revealed, joint_action, wanted, free)
                payoff[case, joint_action] = min(before, mass * upper)
                fall = before - payoff[case, joint_action]
                stage.searched[case, joint_action] = searched if fall else max(searched, work_limit)
                completions.made[case], excess, changed = 0, excess - fall, True
    return bound


@part_of_caller
def _bound_payoff(
    context: Context, revealed: Problem, joint_action: int, floor: float, scratch: Scratch
) -> tuple[float, float]:
    """Tighten the upper bound on a joint action's value in a belief that all agents share.

    Returns the two `belief_notes` of that joint action: its bound, and the work limit tried.
    """
    notes = belief_notes(context, revealed.to_go, revealed.occupancy, True, scratch)
    searched = len(context.parts) + joint_action
    if notes[joint_action] > floor and notes[searched] < revealed.work_limit:
        for agent in range(len(revealed.rule)):
            revealed.rule[agent, 0] = context.parts[joint_action, agent]
        lower, upper = _solve_onward(context, revealed, floor, scratch)
        notes[joint_action] = min(notes[joint_action], upper)
        if not beats(upper, lower):
            notes[searched] = np.inf
        elif beats(upper, floor) and not search_over(context):
            notes[searched] = revealed.work_limit
    return notes[joint_action], notes[searched]


@part_of_caller
def _bound_by_group(
    context: Context,
    problem: Problem,
    by_group: GroupBounds,
    depth: int,
    floor: float,
    scratch: Scratch,
) -> float:
    """Bound a partial rule by the sum of what each group could earn as a problem of its own.

    A group that was solved exactly is solved again only if its best rule contradicts a decision.
    """
    upper = by_group.upper[depth + 1]
    for group in range(len(upper)):
        upper[group] = by_group.upper[depth, group]
    bound = total_of(upper)
    context.meter.spent[0] += by_group.rule.size
    for group in range(len(upper)):
        plan = by_group.rule[group]
        settled = not beats(upper[group], by_group.lower[group]) and agrees(plan, problem.rule)
        if not settled and beats(bound, floor) and not attempt_over(context):
            copy_rule(problem.rule, plan)
            free, part = spare(scratch), occupancy_at(problem.groups, group)
            work_limit = _work_limit_for(context, total_of(part.mass))
            alone = plain_problem(problem.to_go, part, plan, problem.age, work_limit, free)
            wanted = upper[group] - OVERSHOOT * (bound - floor) if bound < np.inf else -np.inf
            by_group.lower[group], found = solve(context, alone, wanted, free)
            upper[group] = min(upper[group], found)
            bound = total_of(upper)
    return bound


@leaf
def _work_limit_for(context: Context, mass: float) -> float:
    """Return the work limit of a subproblem that has this probability."""
    return max(FIRST_ATTEMPT_WORK, SUBPROBLEM_SHARE * mass * float(context.allowance[0]))


@leaf
def _words_for(context: Context, problem: Problem, cases: int) -> float:
    """Estimate the words of memory that a problem and its successor take while it is open."""
    (agents, types), last = problem.rule.shape, problem.to_go == context.last_steps
    choices = most_of(context.last_values.width if last else context.tables.actions)
    joint_choices = context.last_values.table.shape[1] if last else len(context.parts)
    entries = len(problem.occupancy.mass) + problem.groups.first[-1]
    spread = min(context.tables.mean_outcomes, len(context.tables.parts))
    game = cases * ((agents + 1) * joint_choices + 2 * agents * choices)
    walk = 2 * agents * types * (types * choices if last else len(problem.groups.first))
    return float((4 if last else 4 + 4 * spread) * (agents + 4) * entries + game + walk)
