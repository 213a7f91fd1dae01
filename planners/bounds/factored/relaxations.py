"""Two bounds from MDPs: that of the whole network, and the sum of each agent's local one.

In an MDP over just some variables, every other parent is chosen along with the actions. So its
value bounds what its rewards can earn in the whole network.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np

from decpomdp.core.arrays import geometric_sum
from decpomdp.envs.models.factored.network import Factor
from decpomdp.planners.bounds.factored.backups import FactoredBackup
from decpomdp.planners.bounds.factored.steps import seen_late, step_of, substituted, with_effects
from decpomdp.planners.budget import Budget
from decpomdp.planners.scopes import Scopes, shape_of

MOST_DRAWN = 60  # slots in a step
MOST_REWARDS = 200
ENOUGH_BACKUPS = 15  # fewer tell little, as the rest is bounded by the largest gain of the last one
ENTRY_BYTES = 32  # with the copies that a backup makes
PLANNING_WORK = 1e6  # for a table
GREED = 1.2  # an agent's MDP may take so many times its even share of the budget
SLOT_WORK = 2e3  # to walk through one


def whole_mdp_bound(
    scopes: Scopes, rewards: Sequence[Factor], horizon: float, discount: float, budget: Budget
) -> float | None:
    """Bound the value by that of agents who see the state."""
    network = scopes.network
    # A variable's old value leads to its new one, so that this finds all that can ever matter.
    olds = {old: Factor((new,), np.zeros(0)) for old, new in enumerate(network.next_slots)}
    read = (slot for reward in rewards for slot in reward.parents)
    needed = {*network.ancestors(read, network.drawn | olds)}
    variables = sorted(needed & olds.keys())
    drawn = [slot for slot in network.drawn if slot in needed]
    return _mdp_bound(scopes, variables, drawn, rewards, horizon, discount, budget)


def local_optima_bound(
    scopes: Scopes, rewards: Sequence[Factor], horizon: float, discount: float, budget: Budget
) -> float | None:
    """Give each reward to one agent, and add up what each can earn if all else is as it likes."""
    network, shares = scopes.network, defaultdict[int, list[Factor]](list)
    for reward in rewards:
        shares[scopes.owner_of(reward)].append(reward)
    bounds, known = [], dict[Hashable, float | None]()
    for place, (agent, share) in enumerate(shares.items()):
        budget.check()
        if budget.used >= 1 and place < len(shares) / 2:
            return None
        variables, drawn = scopes.variables[agent], _drawn_for(scopes, agent, share, budget)
        factors = [
            *(network.start[old] for old in variables),
            *(network.drawn[slot] for slot in drawn),
        ]
        key = (
            shape_of(network, (*variables, *drawn), (*factors, *share)),
            *_may_be_late(scopes, variables, drawn, share),
        )
        if key not in known:
            part = budget.stretch(min(GREED / (len(shares) - place), 1))
            mine = network.action_slots[agent]
            read = {slot for each in (*factors, *share) for slot in each.parents}
            others = [slot for slot in read if slot in network.action_slots and slot != mine]
            known[key] = _mdp_bound(
                scopes, variables, drawn, share, horizon, discount, part, others
            )
        greatest = math.fsum(reward.table.max() for reward in share) * geometric_sum(
            discount, horizon
        )
        bounds.append(greatest if (bound := known[key]) is None else bound)
    return math.fsum(bounds)


def _mdp_bound(
    scopes: Scopes,
    variables: Sequence[int],
    drawn: Sequence[int],
    rewards: Sequence[Factor],
    horizon: float,
    discount: float,
    budget: Budget,
    free: Sequence[int] = (),
) -> float | None:
    """Return the value of an MDP, or None if the budget does not allow enough backups.

    `drawn` has the variables' new slots in order, and any other new slot that depends on one. If
    need be, the `free` actions can have any effect.
    """
    network, backups = scopes.network, min(horizon, ENOUGH_BACKUPS)
    states = math.prod(network.sizes[variable] for variable in variables)
    too_many = states > min(budget.memory / ENTRY_BYTES, budget.left / backups)
    if too_many or len(drawn) > MOST_DRAWN or len(rewards) > MOST_REWARDS:
        return None
    budget.spend(PLANNING_WORK * (len(drawn) + len(rewards)))
    step = seen_late(
        step_of(network, variables, drawn, rewards), _may_be_late(scopes, variables, drawn, rewards)
    )
    tight = step, with_effects(step, network.action_slots)
    for forms in (tight, (with_effects(step, network.action_slots, free),) * bool(free)):
        plans = [FactoredBackup(substituted(form), discount) for form in forms]
        fitting = [plan for plan in plans if plan.largest * ENTRY_BYTES <= budget.memory]
        works = [plan.first_work + backups * plan.work for plan in fitting]
        if min(works, default=math.inf) <= budget.left:
            return fitting[int(np.argmin(works))].bound(horizon, budget)
    return None


def _may_be_late(
    scopes: Scopes, variables: Sequence[int], drawn: Sequence[int], rewards: Sequence[Factor]
) -> list[bool]:
    """Flag the variables of which nothing that is known or chosen before a step can tell.

    Nothing reads their new value, and no new value that the MDP chooses depends on the old one.
    """
    network = scopes.network
    new = (network.next_slots[variable] for variable in variables)
    unread = [not (scopes.readers.get(slot) or scopes.payers.get(slot)) for slot in new]
    factors = *(network.drawn[slot] for slot in drawn), *rewards
    chosen = {slot for factor in factors for slot in factor.parents if slot in network.next_slots}
    told = network.ancestors(chosen - {*drawn}, network.drawn) if any(unread) else ()
    return [flag and variable not in told for flag, variable in zip(unread, variables, strict=True)]


def _drawn_for(scopes: Scopes, agent: int, rewards: Sequence[Factor], budget: Budget) -> list[int]:
    """List the new slots that an agent's MDP must draw.

    Another one may be chosen before the step only if it depends on none of those.
    """
    network, variables = scopes.network, scopes.variables[agent]
    new = [network.next_slots[variable] for variable in variables]
    read = [*new, *(slot for reward in rewards for slot in reward.parents)]
    needed, inside = {*network.ancestors(read, network.drawn)}, {*new}
    budget.spend(SLOT_WORK * len(needed))
    given = {network.action_slots[agent], *variables}
    ordered = sorted(filter(network.next_slots.__contains__, needed), key=network.rank.__getitem__)
    for slot in ordered:
        parents = network.drawn[slot].parents
        if not inside.isdisjoint(parents) or (
            scopes.is_passing(slot) and not given.isdisjoint(parents)
        ):
            inside.add(slot)
    return [slot for slot in ordered if slot in inside]
