"""Finding the sums of a network, and the members into which it falls apart without them.

A sum is known by its tables, so a chain of variables that a user wrote by hand counts too.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints, connected_groups, totals
from decpomdp.envs.models.factored.flattening import enumerated, factor_rows, sparse_factors
from decpomdp.envs.models.factored.network import Factor
from decpomdp.planners.budget import Budget
from decpomdp.planners.scopes import Scopes, shape_of

MOST_OUTCOMES = 300_000  # of one member
MOST_SLOTS = 30  # in its rows
OUTCOME_WORK = 30  # for each slot
MEMBER_WORK = 2e5


class Chain(NamedTuple):
    """A sum. Its last value stands for all higher totals."""

    links: list[int]  # slots; the last is the total
    terms: list[Factor]
    size: int
    is_read: bool  # by anything but the rewards that depend on it alone
    reward: Floats  # [total] from those

    @property
    def most(self) -> int:
        """The highest true total."""
        return sum(int(term.table.max()) for term in self.terms)


class Member(NamedTuple):
    """A small model. Its rows are state * choices + choice. A choice is actions and totals."""

    copies: int
    start: Floats  # [state]
    reward: Floats  # [row]
    added: dict[int, Floats]  # by sum: [row] what it adds on average
    totals: dict[int, Ints]  # by sum that it reads, or adds to if others do: [row] the total
    row: Ints  # [outcome]
    next_state: Ints
    observation: Ints
    probability: Floats


class _Draft(NamedTuple):
    slots: list[int]
    rewards: list[Factor]
    terms: list[tuple[int, Factor]]  # each with the number of its sum


def members_of(
    scopes: Scopes, rewards: Sequence[Factor], budget: Budget
) -> tuple[list[Member], list[Chain]] | None:
    """Return one member of each kind, and the sums. There is no result if a member is too large."""
    network, chains = scopes.network, [*_chains(scopes, rewards)]
    if not chains:
        return None
    sums = {chain.links[-1]: number for number, chain in enumerate(chains)}
    kinds = defaultdict[Hashable, list[_Draft]](list)
    for draft in _drafts(scopes, rewards, chains):
        factors = [
            network.drawn_at_start.get(slot) or network.drawn.get(slot) for slot in draft.slots
        ]
        tables = [*filter(None, factors), *draft.rewards, *(term for _, term in draft.terms)]
        read = tuple(sums.get(slot) for factor in tables for slot in factor.parents)
        numbers = tuple(number for number, _ in draft.terms)
        kinds[shape_of(network, draft.slots, tables), read, numbers].append(draft)
    members = []
    for drafts in kinds.values():
        if budget.used >= 1 or not (
            member := _member(scopes, drafts[0], len(drafts), chains, budget)
        ):
            return None
        members.append(member)
    return members, chains


def _chains(scopes: Scopes, rewards: Sequence[Factor]) -> Iterator[Chain]:
    network, chains = scopes.network, dict[int, tuple[list[int], list[Factor]]]()
    results = dict[int, Ints | None]()  # by the id of a table: the value, if that is certain
    for slot, (parents, table) in network.drawn.items():
        if scopes.is_passing(slot) and id(table) not in results:
            results[id(table)] = table.argmax(axis=-1) if np.isin(table, (0, 1)).all() else None
        if not scopes.is_passing(slot) or (result := results[id(table)]) is None:
            continue
        links, terms = list[int](), list[Factor]()
        term, size = Factor(parents, np.asarray(result, float)), table.shape[-1]
        for axis, before in enumerate(parents):
            only_here = scopes.readers[before] == [slot] and before not in scopes.payers
            if before in chains and only_here and network.sizes[before] == size:
                by_total = np.moveaxis(result, axis, 0)
                added = np.minimum(np.add.outer(np.arange(size), by_total[0]), size - 1)
                if (by_total == added).all():
                    links, terms = chains.pop(before)
                    others = parents[:axis] + parents[axis + 1 :]
                    term = Factor(others, np.asarray(by_total[0] * 1.0))
                    break
        links.append(slot)
        terms.append(term)
        chains[slot] = links, terms
    for slot, (links, terms) in chains.items():
        if len(links) > 1:
            alone = [table for parents, table in rewards if parents == (slot,)]
            payers = scopes.payers.get(slot, ())
            is_read = bool(scopes.readers.get(slot)) or len(payers) > len(alone)
            size = network.sizes[slot]
            yield Chain(links, terms, size, is_read, sum(alone, np.zeros(size)))


def _drafts(scopes: Scopes, rewards: Sequence[Factor], chains: list[Chain]) -> Iterator[_Draft]:
    """Group the slots that factors join, without the links of the sums."""
    network, links = scopes.network, {slot for chain in chains for slot in chain.links}
    rewards = [
        reward
        for reward in rewards
        if not (len(reward.parents) == 1 and reward.parents[0] in links)
    ]
    terms = [(number, term) for number, chain in enumerate(chains) for term in chain.terms]
    lasting = [(old, new) for old, new in enumerate(network.next_slots) if scopes.lasts[old]]
    joined = [
        (slot, *factor.parents) for slot, factor in network.drawn.items() if slot not in links
    ]
    joined += [*lasting, *zip(network.action_slots, network.observation_slots, strict=True)]
    paying = [*rewards, *(term for _, term in terms)]
    # Each reward and each term is a node too, after the slots.
    joined += [(node, *factor.parents) for node, factor in enumerate(paying, len(network.sizes))]
    inside = ([slot for slot in slots if slot not in links] for slots in joined)
    for group in connected_groups(len(network.sizes) + len(paying), inside):
        places = [node - len(network.sizes) for node in group if node >= len(network.sizes)]
        if places:
            yield _Draft(
                [node for node in group if node < len(network.sizes)],
                [rewards[place] for place in places if place < len(rewards)],
                [terms[place - len(rewards)] for place in places if place >= len(rewards)],
            )


def _member(
    scopes: Scopes, draft: _Draft, copies: int, chains: list[Chain], budget: Budget
) -> Member | None:
    network = scopes.network
    state = [slot for slot in draft.slots if slot < len(network.variables)]
    seen = [slot for slot in draft.slots if slot in network.observation_slots]
    new = sorted(filter(network.next_slots.__contains__, draft.slots), key=network.rank.__getitem__)
    drawn = {slot: network.drawn[slot] for slot in (*new, *seen)}
    factors = *drawn.values(), *draft.rewards, *(term for _, term in draft.terms)
    parents, adds_to = {slot for factor in factors for slot in factor.parents}, {*dict(draft.terms)}
    read = [
        number
        for number, chain in enumerate(chains)
        if chain.links[-1] in parents or (chain.is_read and number in adds_to)
    ]
    if read:
        # It picks a total before its step is drawn, so that step must not add to it by chance.
        causes = network.ancestors(
            (slot for _, term in draft.terms for slot in term.parents), drawn
        )
        if not all(np.isin(drawn[slot].table, (0, 1)).all() for slot in causes if slot in drawn):
            return None
        drawn, seen = {slot: drawn[slot] for slot in new}, []
    actions = filter(network.action_slots.__contains__, draft.slots)
    given = [*state, *actions, *(chains[number].links[-1] for number in read)]
    rows = math.prod(network.sizes[slot] for slot in given)
    widths = (int(np.count_nonzero(table, axis=-1).max()) for _, table in drawn.values())
    if (outcomes := rows * math.prod(widths)) > MOST_OUTCOMES or len(given) > MOST_SLOTS:
        return None
    budget.spend(MEMBER_WORK + OUTCOME_WORK * outcomes * len(factors))
    grid = np.indices([network.sizes[slot] for slot in given]).reshape(len(given), rows)
    values: dict[int, Ints] = dict(zip(given, grid, strict=True))
    row, probability, filled = enumerated(sparse_factors(drawn), values, rows)
    filled |= {slot: column[row] for slot, column in values.items()}

    def mean(tables: Sequence[Factor]) -> Floats:
        each = (factor.table.take(factor_rows(factor, filled, len(row))) for factor in tables)
        return totals(row, probability * sum(each, np.zeros(len(row))), rows)

    def joint(slots: list[int]) -> Ints:
        return network.joint_index(slots, filled) if slots else 0 * row

    start = np.ones(1)
    for variable in state:
        start = np.outer(start, network.start[variable].table).ravel()
    added = {number: mean([term for of, term in draft.terms if of == number]) for number in adds_to}
    picked = {number: values[chains[number].links[-1]] for number in read}
    after = joint([network.next_slots[variable] for variable in state])
    return Member(
        copies, start, mean(draft.rewards), added, picked, row, after, joint(seen), probability
    )
