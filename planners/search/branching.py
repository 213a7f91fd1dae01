"""Branch and bound over partial policies, one decision at a time (Koops and others, 2023).

A decision is one agent's action for one cluster of its histories. A partial rule has two bounds,
and each rests on smaller problems, which this same search solves when a node counts on them.

- By case: after this step's action, everyone is told the joint history.
- By group: everyone was told the joint history at an earlier step, and nothing since. That tells
  them less, so it is tighter; but its problems are larger, and change with each decision.
"""

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.planners.kernels.clusters import clusters_of
from decpomdp.planners.kernels.exact_games import best_rule_by
from decpomdp.planners.kernels.games import alternate, blank_rule, cases_of, game_of
from decpomdp.planners.kernels.indices import largest
from decpomdp.planners.kernels.jit import kernel, leaf, part_of_caller
from decpomdp.planners.kernels.occupancy import occupancy_at
from decpomdp.planners.kernels.rounding import beats
from decpomdp.planners.kernels.scratch import Scratch, ints, spare
from decpomdp.planners.kernels.types import NONE, Occupancies, Occupancy
from decpomdp.planners.search.narrowing import copy_rule, narrow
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
    clustered_groups,
    mass_of,
    plain_problem,
)
from decpomdp.planners.search.stages import (
    ENTRY_WORK,
    LOWER,
    UPPER,
    WORK,
    STEP,
    Context,
    GroupBounds,
    Stage,
    agrees,
    ended,
    halted,
    new_group_bounds,
    new_path,
    next_node,
    note_rule,
    notes_on,
    open_stage,
    payoffs_from,
    read_rule,
    take_room,
)

PROBLEM_WORK, NODE_WORK = 2000, 100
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

    Unless the search is halted, the two meet or the bound is down to the floor.
    """
    total = mass_of(given.occupancy)
    if total == 0:  # it was too unlikely to count
        return 0.0, 0.0
    cluster = clusters_of(given.occupancy, given.rule, scratch)
    problem, floor = clustered(given, cluster, total, scratch), floor / total
    notes = notes_on(context, problem, scratch)
    context.meter.spent[0] += PROBLEM_WORK + ENTRY_WORK * len(given.occupancy.mass)
    context.knob[10] += 1
    if beats(notes[UPPER], max(floor, notes[LOWER])) and not 0 < given.patience < notes[WORK]:
        case, types = cases_of(problem.occupancy, scratch)
        words = _words_for(context, given, problem, len(types))
        if take_room(context, words):
            _descend(context, problem, clustered_groups(given.groups, cluster, total, scratch), case, types, floor, given.patience > 0, notes, scratch)
        take_room(context, -words)
    read_rule(notes, cluster, given)
    return total * notes[LOWER], total * notes[UPPER]


@part_of_caller
def _descend(context, problem, groups, case, types, floor, root, notes, scratch):
    spent, deadline, begin = context.meter.spent, context.deadline[0], context.meter.spent[0]
    allowed = context.deadline[1]
    if problem.to_go == context.last_steps:
        context.knob[11] += 1
        if root:
            context.deadline[0] = np.inf
        _play_last_game(context, problem, floor, notes, scratch)
        context.knob[14] += context.meter.spent[0] - begin
    else:
        context.knob[12] += 1
        stage = open_stage(context, problem, case, types, scratch)
        while True:
            trial = floor
            if root:
                context.deadline[0], context.deadline[1] = spent[0] + notes[WORK], notes[WORK]
                trial = max(floor, notes[UPPER] - notes[STEP]) if notes[STEP] < np.inf else floor
            _branch(context, problem, stage, groups, trial, notes, spare(scratch))
            if not root or ended(context) or not beats(notes[UPPER], max(floor, notes[LOWER])):
                break
            if halted(context):
                gap = notes[UPPER] - max(floor, notes[LOWER])
                notes[STEP] = min(notes[STEP], gap if gap < np.inf else abs(notes[UPPER]) + 1) / context.knob[6]
                notes[WORK] *= context.knob[7]
                if notes[WORK] > problem.patience:
                    break
            elif trial == floor:
                break
            else:
                notes[STEP] *= context.knob[8]
    if root:
        context.deadline[0] = deadline + max(spent[0] - begin - context.knob[9], 0)
        context.deadline[1] = allowed


@leaf
def _patience(context: Context, mass: float) -> float:
    return max(context.knob[5], context.deadline[1] * context.knob[19] * mass ** context.knob[20])


@part_of_caller
def _branch(
    context: Context,
    plain: Problem,
    stage: Stage,
    groups: Occupancies,
    floor: float,
    notes: Floats,
    scratch: Scratch,
) -> None:
    game, rule, alone = stage.game, plain.rule, len(stage.order) == 1
    problem = Problem(plain.to_go, plain.occupancy, rule, groups, plain.age, plain.patience)
    best = new_completions(game, rule.shape[1], scratch)
    path = new_path(game, rule, best.earns.shape[2], scratch)
    apart, leaves = new_group_bounds(problem, len(path.agent), scratch), len(path.agent)
    depth, bound, closed = 0, notes[UPPER], -np.inf  # closed bounds all nodes that are done with
    while depth != NONE:
        floor = max(floor, notes[LOWER])
        if beats(bound, floor) and not (depth and halted(context)):
            context.knob[13] += 1
            bound = min(bound, _bound_by_case(context, problem, stage, best, floor, scratch))
        if beats(bound, floor) and len(apart.lower) > 1 and not alone:
            bound = min(bound, _bound_by_group(context, problem, apart, depth, floor, scratch))
        going_on = beats(bound, floor) and not halted(context)
        if going_on and depth < leaves:
            bounds_of_choices(best, path.agent[depth], path.type[depth], path.waiting[depth])
            path.bound[depth] = bound
            depth, bound = next_node(path, depth, rule)
            continue
        if going_on:
            lower, upper = _step(context, _regrouped(context, problem, stage), floor, spare(scratch))
            bound = min(bound, upper)
            lower = min(lower, bound)  # a bound's heuristic may know more than its last row does
            if lower > notes[LOWER]:
                note_rule(notes, lower, rule)
        closed = max(closed, bound if beats(bound, floor) else min(bound, floor))
        depth, bound = next_node(path, depth - 1, rule)
    notes[UPPER] = max(min(notes[UPPER], closed), notes[LOWER])


@part_of_caller
def _bound_by_case(
    context: Context,
    problem: Problem,
    stage: Stage,
    best: Completions,
    floor: float,
    scratch: Scratch,
) -> float:
    """Lower the payoffs that the bound counts on, until it is down to the floor or all are exact."""
    payoff, bound, changed = stage.game.payoff, np.inf, True
    while changed:
        bound, work = partial_bound(stage.game, context.parts, problem.rule, best)
        context.meter.spent[0] += NODE_WORK + work
        excess, changed = bound - floor, False
        if len(stage.order) == 1 or not beats(bound, floor):  # one case has nothing to be told
            break
        for case in stage.order:
            joint_action, mass = best.counted_on[case], stage.game.mass[case]
            patience = _patience(context, mass) if stage.exact[case, joint_action] < np.inf else 0.0
            if stage.exact[case, joint_action] < patience and excess > 0 and not halted(context):
                before, own = payoff[case, joint_action], spare(scratch)
                belief = belief_of(occupancy_at(stage.cases, case), own)
                wanted = (before - context.knob[0] * excess) / mass
                upper, exact = _payoff(context, problem.to_go, belief, joint_action, wanted, patience, own)
                payoff[case, joint_action] = min(before, mass * upper)
                stage.exact[case, joint_action] = max(exact, patience if mass * upper >= before else 0.0)
                excess -= before - payoff[case, joint_action]
                best.made[case], changed = 0, True
    return bound


@part_of_caller
def _payoff(
    context: Context,
    to_go: int,
    belief: Occupancy,
    joint_action: int,
    floor: float,
    patience: float,
    scratch: Scratch,
) -> tuple[float, float]:
    """A bound on what a joint action earns from a common belief, and whether it is exact."""
    notes, flag = payoffs_from(context, to_go, belief, True, scratch), len(context.parts) + joint_action
    if notes[joint_action] > floor and notes[flag] < patience:
        rule = ints(scratch, context.parts.shape[1], 1)
        for agent in range(len(rule)):
            rule[agent, 0] = context.parts[joint_action, agent]
        lower, upper = _step(context, plain_problem(to_go, belief, rule, 0, patience, scratch), floor, scratch)
        notes[joint_action] = min(notes[joint_action], upper)
        if not beats(upper, lower):
            notes[flag] = np.inf
        elif beats(upper, floor) and not ended(context):
            notes[flag] = patience
    return notes[joint_action], notes[flag]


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
    upper, rule, total = apart.upper[depth + 1], problem.rule, 0.0
    for group in range(len(upper)):
        upper[group] = apart.upper[depth, group]
        total += upper[group]
    context.meter.spent[0] += apart.rule.size
    for group in range(len(upper)):
        plan = apart.rule[group]
        settled = not beats(upper[group], apart.lower[group]) and agrees(plan, rule)
        if not settled and beats(total, floor) and not halted(context):
            copy_rule(rule, plan)
            own, part = spare(scratch), occupancy_at(problem.groups, group)
            wanted = upper[group] - context.knob[1] * (total - floor) if total < np.inf else -np.inf
            lower, bound = solve(context, plain_problem(problem.to_go, part, plan, problem.age, _patience(context, mass_of(part)), own), wanted, own)
            apart.lower[group], upper[group] = lower, min(upper[group], bound)
            total = _sum(upper)
    return total


@part_of_caller
def _step(context: Context, problem: Problem, floor: float, scratch: Scratch) -> tuple[float, float]:
    """Like solve, for a problem whose rule is complete."""
    reward, following = after(context.tables, problem, scratch)
    discount, entries = max(context.tables.discount, TINY), len(problem.occupancy.mass)
    context.meter.spent[0] += 15 * context.tables.mean_outcomes * (entries + problem.groups.first[-1])
    wanted = (floor - reward) / discount
    lower, upper = solve(context, following, wanted, scratch)
    bound = reward + discount * upper
    return reward + discount * lower, bound if beats(upper, wanted) else min(bound, floor)


@kernel
def _regrouped(context: Context, problem: Problem, stage: Stage) -> Problem:
    """The problem with the groups that later steps are to have."""
    to_go, occupancy, rule, groups, age, _ = problem
    none = Occupancies(groups.first[:1], occupancy)
    if len(stage.order) == 1 or to_go - context.last_steps <= context.knob[4]:
        return Problem(to_go, occupancy, rule, none, 0, 0.0)
    if age >= (context.knob[2] if len(groups.first) == 1 else context.knob[3]):
        return Problem(to_go, occupancy, rule, stage.cases, 0, 0.0)
    return Problem(to_go, occupancy, rule, groups, age, 0.0)


@kernel
def _play_last_game(
    context: Context, problem: Problem, floor: float, notes: Floats, scratch: Scratch
) -> None:
    game = game_of(problem.occupancy, context.last_values, scratch)
    rule = blank_rule(len(problem.rule), problem.rule.shape[1], scratch)
    context.meter.spent[0] += len(problem.occupancy.mass) * game.payoff.shape[1]
    if max(floor, notes[LOWER]) == -np.inf:
        note_rule(notes, alternate(game, rule, scratch), rule)
    floor = max(floor, notes[LOWER])
    soon = context.meter.spent[0] + context.knob[15] * game.payoff.size + 1e4
    value, bound = best_rule_by(game, rule, floor, context.meter, soon, spare(scratch)), np.inf
    if context.meter.spent[0] > soon or halted(context):
        value, bound = narrow(game, rule, value, context.meter, spare(scratch))
        context.knob[16] += 1
        if beats(bound, value):
            context.knob[17] += 1
            before = context.meter.spent[0]
            value = best_rule_by(game, rule, value, context.meter, context.deadline[0], scratch)
            context.knob[18] += context.meter.spent[0] - before
        if not halted(context):
            bound = value
    else:
        bound = value
    if value > floor:
        note_rule(notes, value, rule)
    notes[UPPER] = min(notes[UPPER], bound)


@leaf
def _words_for(context: Context, given: Problem, problem: Problem, cases: int) -> float:
    """About how much memory a problem takes while it is open."""
    (agents, types), last = problem.rule.shape, problem.to_go == context.last_steps
    choices = context.last_values.width if last else context.tables.actions
    joint_choices = context.last_values.table.shape[1] if last else len(context.parts)
    entries = len(given.occupancy.mass) + given.groups.first[-1]
    width = largest(choices)
    game = cases * ((agents + 1) * joint_choices + 2 * agents * width)
    walk = 2 * agents * types * (types * width if last else len(given.groups.first))
    return float(8 * (agents + 4) * entries + game + walk)


@leaf
def _sum(values: Floats) -> float:
    total = 0.0
    for value in values:
        total += value
    return total


