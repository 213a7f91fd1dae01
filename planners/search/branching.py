"""Branch and bound over partial policies, one decision at a time (Koops and others, 2023).

A decision is one agent's action for one cluster of its histories. A partial rule has two bounds,
and each rests on smaller problems, which this same search solves when a node counts on them.

- By case: after this step's action, everyone is told the joint history.
- By group: everyone was told the joint history at an earlier step, and nothing since. That tells
  them less, so it is tighter; but its problems are larger, and change with each decision.

The walk is depth first, so a poor first choice could hold it for ever. Each attempt at a problem
therefore has a deadline, and the next one aims higher and gets more work. That brings the bound
down step by step, as A* would, while the memo spares most of the repeated work.
"""

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.clusters import clusters_of
from decpomdp.planners.kernels.games import cases_of
from decpomdp.planners.kernels.indices import copy_rule, most_of, total_of
from decpomdp.planners.kernels.jit import kernel, leaf, part_of_caller
from decpomdp.planners.kernels.occupancy import occupancy_at
from decpomdp.planners.kernels.rounding import beats
from decpomdp.planners.kernels.scratch import Scratch, ints, spare
from decpomdp.planners.kernels.types import NONE, Occupancy
from decpomdp.planners.search.context import (
    DROP,
    FIRST_ATTEMPT,
    LOWER,
    UPPER,
    WORK,
    Context,
    allow,
    ended,
    halted,
    note_rule,
    notes_on,
    payoffs_from,
    read_rule,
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
    after,
    belief_of,
    clustered,
    plain_problem,
    regrouped,
    with_groups,
)
from decpomdp.planners.search.stages import (
    GroupBounds,
    Stage,
    agrees,
    new_group_bounds,
    new_path,
    next_node,
    open_stage,
)

PROBLEM_WORK, ENTRY_WORK, OUTCOME_WORK, NODE_WORK = 4000, 120, 15, 500  # as measured
SMALL_GAME = 4000  # entries times joint choices: playing it again is quicker than keeping notes
OVERSHOOT = 2  # a smaller problem is asked to lower a bound by so many times what would suffice
PATIENCE = 0.25  # for a smaller problem: this share of the attempt's work, times its probability
CALL_WORK = 1e4  # is all that it costs the attempt, as the memo keeps it for all later ones
TINY = 1e-300  # in place of a discount of 0, which would make nonsense of infinite bounds


@kernel
def solve_from(
    context: Context, to_go: int, occupancy: Occupancy, rule: Ints, floor: float
) -> tuple[float, float]:
    scratch = spare(context.scratch)
    return solve(context, plain_problem(to_go, occupancy, rule, 0, np.inf, scratch), floor, scratch)


@kernel
def solve(context: Context, given: Problem, floor: float, scratch: Scratch) -> tuple[float, float]:
    """A value that the problem allows, and a bound. Its rule is completed to earn that value.

    Unless work or patience run out, the two meet or the bound is down to the floor.
    """
    entries, total = len(given.occupancy.mass), total_of(given.occupancy.mass)
    context.meter.spent[0] += PROBLEM_WORK
    if total == 0:  # it was too unlikely to count
        return 0.0, 0.0
    spent, left, allowance = context.meter.spent[0], context.deadline[0], context.allowance[0]
    last = given.to_go == context.last_steps
    if last and given.patience:
        allow(context, given.patience)
    if last and entries * context.last_values.table.shape[1] <= SMALL_GAME:
        lower, upper = play_last_game(context, given.occupancy, given.rule, floor, scratch)
    else:
        context.meter.spent[0] += ENTRY_WORK * entries
        cluster = clusters_of(given.occupancy, given.rule, scratch)
        problem, floor = clustered(given, cluster, total, scratch), floor / total
        notes = notes_on(context, problem, scratch)
        if _unsettled(notes, floor) and not 0 < given.patience < notes[WORK]:
            problem = with_groups(problem, given.groups, cluster, total, scratch)
            _work_on(context, problem, floor, notes, scratch)
        read_rule(notes, cluster, given.occupancy.node, given.rule)
        lower, upper = total * notes[LOWER], total * notes[UPPER]
    if given.patience:
        context.allowance[0] = allowance
        context.deadline[0] = left + max(context.meter.spent[0] - spent - CALL_WORK, 0)
    return lower, upper


@leaf
def _unsettled(notes: Floats, floor: float) -> bool:
    return beats(notes[UPPER], max(floor, notes[LOWER]))


@part_of_caller
def _work_on(
    context: Context, problem: Problem, floor: float, notes: Floats, scratch: Scratch
) -> None:
    case, types = cases_of(problem.occupancy, scratch)
    words = _words_for(context, problem, len(types))
    fits, again = take_room(context, words), True
    if fits and problem.to_go == context.last_steps:
        floor = max(floor, notes[LOWER])
        lower, upper = play_last_game(context, problem.occupancy, problem.rule, floor, scratch)
        note_rule(notes, lower, problem.rule)
        notes[UPPER] = min(notes[UPPER], upper)
        if halted(context) and not ended(context):
            notes[WORK] = max(notes[WORK], 2 * problem.patience)
    elif fits:
        stage = open_stage(context, problem, case, types, scratch)
        while again:
            aim = _begin_attempt(context, notes, floor) if problem.patience else floor
            _walk(context, problem, stage, aim, notes, spare(scratch))
            again = problem.patience > 0 and _plan_attempt(context, notes, floor, aim)
            again = again and notes[WORK] <= problem.patience
    take_room(context, -words)


@leaf
def _begin_attempt(context: Context, notes: Floats, floor: float) -> float:
    """Returns its aim: it looks only for policies that earn more."""
    allow(context, notes[WORK])
    return max(floor, notes[UPPER] - notes[DROP]) if notes[DROP] < np.inf else floor


@leaf
def _plan_attempt(context: Context, notes: Floats, floor: float, aim: float) -> bool:
    """Whether there is more to do. After a success it aims lower, and after a failure higher."""
    if ended(context) or not _unsettled(notes, floor):
        return False
    if halted(context):
        gap = notes[UPPER] - max(floor, notes[LOWER])
        notes[DROP] = min(notes[DROP], gap if gap < np.inf else abs(notes[UPPER]) + 1) / 2
        notes[WORK] *= 2
        return True
    notes[DROP] = 2 * notes[DROP] if notes[DROP] else np.inf
    return aim > floor


@part_of_caller
def _walk(
    context: Context, problem: Problem, stage: Stage, floor: float, notes: Floats, scratch: Scratch
) -> None:
    """Go through this step's rules, and from each that may beat the floor on to the next step."""
    rule, groups = problem.rule, len(problem.groups.first) - 1
    best = new_completions(stage.game, rule.shape[1], scratch)
    path = new_path(stage.game, rule, best.earns.shape[2], scratch)
    apart = new_group_bounds(rule, groups, len(path.agent), scratch)
    onward = regrouped(problem, stage.cases, context.last_steps)
    depth, bound, closed = 0, notes[UPPER], -np.inf  # closed bounds all nodes that are done with
    while depth != NONE:
        floor = max(floor, notes[LOWER])
        if beats(bound, floor) and not (depth and halted(context)):
            bound = min(bound, _bound_by_case(context, problem, stage, best, floor, scratch))
        if beats(bound, floor) and groups > 1 and len(stage.order) > 1 and not halted(context):
            bound = min(bound, _bound_by_group(context, problem, apart, depth, floor, scratch))
        promising = beats(bound, floor) and not halted(context)
        if promising and depth < len(path.agent):
            bounds_of_choices(best, path.agent[depth], path.type[depth], path.waiting[depth])
            path.bound[depth] = bound
        else:
            if promising:
                lower, upper = _step(context, onward, floor, spare(scratch))
                bound = min(bound, upper)
                note_rule(notes, min(lower, bound), rule)  # the heuristic may be below the exit
            closed = max(closed, bound if beats(bound, floor) else min(bound, floor))
            depth -= 1
        depth, bound = next_node(path, stage.game, depth, rule)
    notes[UPPER] = max(min(notes[UPPER], closed), notes[LOWER])


@part_of_caller
def _step(
    context: Context, problem: Problem, floor: float, scratch: Scratch
) -> tuple[float, float]:
    """Like solve, for a problem whose rule is complete."""
    tables, entries = context.tables, len(problem.occupancy.mass) + problem.groups.first[-1]
    context.meter.spent[0] += OUTCOME_WORK * tables.mean_outcomes * entries
    (reward, following), discount = after(tables, problem, scratch), max(tables.discount, TINY)
    needed = (floor - reward) / discount
    lower, upper = solve(context, following, needed, scratch)
    bound = reward + discount * upper
    return reward + discount * lower, bound if beats(upper, needed) else min(bound, floor)


@part_of_caller
def _bound_by_case(
    context: Context,
    problem: Problem,
    stage: Stage,
    best: Completions,
    floor: float,
    scratch: Scratch,
) -> float:
    """Lower the payoffs that the bound counts on, until it is down to the floor or none falls."""
    payoff, bound, changed = stage.game.payoff, np.inf, True
    while changed:
        bound, work = partial_bound(stage.game, context.parts, problem.rule, best)
        context.meter.spent[0] += NODE_WORK + work
        excess, changed = bound - floor, False
        if len(stage.order) == 1 or not beats(bound, floor):  # one case has nothing to be told
            break
        for case in stage.order:
            joint_action, mass = best.counted_on[case], stage.game.mass[case]
            patience, before = _patience(context, mass), payoff[case, joint_action]
            if stage.searched[case, joint_action] < patience and excess > 0 and not halted(context):
                own, wanted = spare(scratch), (before - OVERSHOOT * excess) / mass
                belief = belief_of(occupancy_at(stage.cases, case), own)
                told = plain_problem(
                    problem.to_go, belief, ints(own, len(best.earns), 1), 0, patience, own
                )
                upper, searched = _payoff(context, told, joint_action, wanted, own)
                payoff[case, joint_action] = min(before, mass * upper)
                fall = before - payoff[case, joint_action]
                stage.searched[case, joint_action] = searched if fall else max(searched, patience)
                best.made[case], excess, changed = 0, excess - fall, True
    return bound


@part_of_caller
def _payoff(
    context: Context, told: Problem, joint_action: int, floor: float, scratch: Scratch
) -> tuple[float, float]:
    """Search after a joint action from a common belief. Returns its two notes."""
    notes = payoffs_from(context, told.to_go, told.occupancy, True, scratch)
    searched = len(context.parts) + joint_action
    if notes[joint_action] > floor and notes[searched] < told.patience:
        for agent in range(len(told.rule)):
            told.rule[agent, 0] = context.parts[joint_action, agent]
        lower, upper = _step(context, told, floor, scratch)
        notes[joint_action] = min(notes[joint_action], upper)
        if not beats(upper, lower):
            notes[searched] = np.inf
        elif beats(upper, floor) and not ended(context):
            notes[searched] = told.patience
    return notes[joint_action], notes[searched]


@part_of_caller
def _bound_by_group(
    context: Context,
    problem: Problem,
    apart: GroupBounds,
    depth: int,
    floor: float,
    scratch: Scratch,
) -> float:
    """A group is solved again only if its best rule goes against a decision."""
    upper = apart.upper[depth + 1]
    for group in range(len(upper)):
        upper[group] = apart.upper[depth, group]
    bound = total_of(upper)
    context.meter.spent[0] += apart.rule.size
    for group in range(len(upper)):
        plan = apart.rule[group]
        settled = not beats(upper[group], apart.lower[group]) and agrees(plan, problem.rule)
        if not settled and beats(bound, floor) and not halted(context):
            copy_rule(problem.rule, plan)
            own, part = spare(scratch), occupancy_at(problem.groups, group)
            patience = _patience(context, total_of(part.mass))
            alone = plain_problem(problem.to_go, part, plan, problem.age, patience, own)
            wanted = upper[group] - OVERSHOOT * (bound - floor) if bound < np.inf else -np.inf
            apart.lower[group], most = solve(context, alone, wanted, own)
            upper[group] = min(upper[group], most)
            bound = total_of(upper)
    return bound


@leaf
def _patience(context: Context, mass: float) -> float:
    return max(FIRST_ATTEMPT, PATIENCE * mass * float(context.allowance[0]))


@leaf
def _words_for(context: Context, problem: Problem, cases: int) -> float:
    """About how much memory a problem takes while it is open, with the one that follows it."""
    (agents, types), last = problem.rule.shape, problem.to_go == context.last_steps
    choices = most_of(context.last_values.width if last else context.tables.actions)
    joint_choices = context.last_values.table.shape[1] if last else len(context.parts)
    entries = len(problem.occupancy.mass) + problem.groups.first[-1]
    spread = min(context.tables.mean_outcomes, len(context.tables.parts))
    game = cases * ((agents + 1) * joint_choices + 2 * agents * choices)
    walk = 2 * agents * types * (types * choices if last else len(problem.groups.first))
    return float((4 if last else 4 + 4 * spread) * (agents + 4) * entries + game + walk)
