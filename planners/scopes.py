"""Which part of a network belongs to each agent's local model.

A variable *lasts* if some factor reads its old value. The others, such as the links of a count,
only pass a value on within a step. A variable is *close* to the agents whose action it reads, or
who observe it. An agent's local variables are the lasting ones that are close to it, those next to
them that are close to nobody, and beyond those a few that no other agent has.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import connected_groups
from decpomdp.envs.models.factored.network import Factor, Network

MOST_ROWS = 250_000  # pairs of a local state and an action
MOST_FAR_STATES = 500  # a farther variable joins only while there are no more local states
MOST_CONTEXTS = 256  # combinations of the shared variables
MOST_LINKED = 32  # of the variables next to one variable or chain, so many are looked at


class Scope(NamedTuple):
    """The slots that an agent's local model has. It averages over all others."""

    agent: int
    variables: tuple[int, ...]  # its state
    shared: tuple[int, ...]  # some of those, which other agents' local models have too
    computed: tuple[int, ...]  # the slots that a step can fill, in order; the observation is last
    affected: frozenset[int]  # the slots that the agent's actions can change, now or later
    rewards: tuple[int, ...]  # the reward factors that read one of those


class Scopes:
    def __init__(self, network: Network) -> None:
        self.network = network
        count, agents = len(network.variables), len(network.observations)
        read = {slot for factor in network.factors for slot in factor.parents}
        self.lasts = [variable in read for variable in range(count)]
        # By slot: the drawn slots, and the rewards, that have it as a parent.
        self.readers = defaultdict[int, list[int]](list)
        self.payers = defaultdict[int, list[int]](list)
        for slot, factor in network.drawn.items():
            for parent in factor.parents:
                self.readers[parent].append(slot)
        for number, factor in enumerate(network.rewards):
            for parent in factor.parents:
                self.payers[parent].append(number)
        self._close = [self._close_to(agent) for agent in range(agents)]
        self._claimed = {
            variable for close in self._close for variable in close if self.lasts[variable]
        }
        self._group, self._next_to = self._links()
        near = [self._widened(sorted(close)) for close in self._close]
        near_to_any = set[int]().union(*near)
        self.variables = [self._local_variables(*pair, near_to_any) for pair in enumerate(near)]
        self.holders = defaultdict[int, list[int]](list)  # by variable: whose local one it is
        kinds, twins = (defaultdict[Hashable, list[int]](list) for _ in range(2))
        for agent, local in enumerate(self.variables):
            kinds[kind := self._kind(agent)].append(agent)
            twins[kind, *(id(network.start[variable].table) for variable in local)].append(agent)
            for variable in local:
                self.holders[variable].append(agent)
        # By agent: all agents whose own tables are the same as its, but for the start; and with it.
        self.of_a_kind = {agent: team for team in kinds.values() for agent in team}
        self.alike = {agent: team for team in twins.values() for agent in team}

    def __getitem__(self, agent: int) -> Scope:
        variables = self.variables[agent]
        computed = [*self._computed(agent), self.network.observation_slots[agent]]
        affected = self._affected(agent, computed)
        rewards = sorted({number for slot in affected for number in self.payers.get(slot, ())})
        shared = (variable for variable in variables if len(self.holders[variable]) > 1)
        contexts = self._fitting(shared, MOST_CONTEXTS)
        return Scope(agent, variables, contexts, tuple(computed), affected, tuple(rewards))

    @cached_property
    def widest_rewards(self) -> list[int]:
        """The rewards, those with the widest range first."""
        ranges = [np.ptp(factor.table) for factor in self.network.rewards]
        return sorted(range(len(ranges)), key=lambda number: -ranges[number])

    def is_passing(self, slot: int) -> bool:
        """Whether this is the new value of a variable that does not last."""
        first = self.network.next_slots.start
        return slot in self.network.next_slots and not self.lasts[slot - first]

    def _variables_in(self, slots: Iterable[int]) -> set[int]:
        """Return the variables whose old or new value is among the slots."""
        network, first_new = self.network, self.network.next_slots.start
        states = (
            slot for slot in slots if slot < len(network.variables) or slot in network.next_slots
        )
        return {slot - first_new * (slot >= first_new) for slot in states}

    def _close_to(self, agent: int) -> set[int]:
        """A passing variable that serves only the agent's observation counts as part of that."""
        network, seen = self.network, [*self.network.observations[agent].parents]
        for slot in seen:
            if self.is_passing(slot) and len(self.readers[slot]) == 1 and slot not in self.payers:
                seen += network.drawn[slot].parents
        return self._variables_in((*seen, *self.readers.get(network.action_slots[agent], ())))

    def _links(self) -> tuple[dict[int, int], dict[int, list[int]]]:
        """Join each chain of passing variables into one group. A lasting one is a group by itself.

        Returns each variable's group, and for each group the free variables that are next to it.
        Those last, and are close to nobody.
        """
        lasts, factors = self.lasts, self.network.transitions
        edges = [
            (child, parent)
            for child, factor in enumerate(factors)
            for parent in sorted(self._variables_in(factor.parents))
        ]
        chained = (edge for edge in edges if not (lasts[edge[0]] or lasts[edge[1]]))
        groups = connected_groups(len(lasts), chained)
        group = {variable: members[0] for members in groups for variable in members}
        # A variable that depends on nothing else, such as the weather, joins nothing that reads it.
        is_source = [{*factor.parents} <= {variable} for variable, factor in enumerate(factors)]
        next_to, chains = defaultdict[int, dict[int, None]](dict), defaultdict[int, set[int]](set)
        for one, other in (*edges, *(edge[::-1] for edge in edges)):
            if lasts[other] and other not in self._claimed and not (lasts[one] and is_source[one]):
                next_to[group[one]][other] = None
            elif lasts[one] and not lasts[other] and not is_source[one]:
                chains[group[one]].add(group[other])
        linked = {key: [*variables][:MOST_LINKED] for key, variables in next_to.items()}
        for key, beside in chains.items():
            beyond = (other for chain in sorted(beside) for other in linked.get(chain, ()))
            linked[key] = [*dict.fromkeys((*linked.get(key, ()), *beyond))][:MOST_LINKED]
        return group, linked

    def _widened(self, variables: Sequence[int]) -> list[int]:
        """List those of some variables that last, and then the free ones next to them."""
        beside = (other for one in variables for other in self._next_to.get(self._group[one], ()))
        return [
            variable for variable in dict.fromkeys((*variables, *beside)) if self.lasts[variable]
        ]

    def _local_variables(
        self, agent: int, near: list[int], near_to_any: set[int]
    ) -> tuple[int, ...]:
        """Take the near ones that fit, and go on breadth first to those that are near to nobody."""
        taken = self._fitting(near, MOST_ROWS // self.network.spaces.action_counts[agent])
        while True:
            beyond = (variable for variable in self._widened(taken) if variable not in near_to_any)
            far = self._fitting(
                (*taken, *(each for each in beyond if each not in taken)), MOST_FAR_STATES
            )
            if far == taken or far[: len(taken)] != taken:
                return taken
            taken = far

    def _fitting(self, variables: Iterable[int], most: int) -> tuple[int, ...]:
        """Take the variables in turn, but for those that would make over so many combinations."""
        taken, combinations = [], 1
        for variable in variables:
            size = self.network.sizes[variable]
            if size > 1 and combinations * size <= most:
                taken.append(variable)
                combinations *= size
        return tuple(taken)

    def _computed(self, agent: int) -> list[int]:
        """List the new values that the local model can draw from tables, in order.

        A chain of passing variables is drawn even where the agent has no part in it, since its
        tables tell how likely a rare count is far better than episodes do.
        """
        network, local = self.network, self.variables[agent]
        new = [network.next_slots[variable] for variable in local]
        waiting = [network.action_slots[agent], network.observation_slots[agent], *local, *new]
        found = {*new}
        for slot in waiting:
            parents = network.drawn[slot].parents if slot in network.drawn else ()
            earlier = (
                parent
                for parent in filter(self.is_passing, parents)
                if any(map(self.is_passing, (slot, *network.drawn[parent].parents)))
            )
            fresh = {*earlier, *filter(self.is_passing, self.readers.get(slot, ()))} - found
            found |= fresh
            waiting += fresh
        return sorted(found, key=network.rank.__getitem__)

    def _affected(self, agent: int, computed: list[int]) -> frozenset[int]:
        network, inside, old = self.network, {*computed}, {*self.variables[agent]}
        waiting = [network.action_slots[agent]]
        affected = {*waiting}
        for slot in waiting:
            fresh = inside.intersection(self.readers.get(slot, ()))
            fresh = (fresh | ({slot - network.next_slots.start} & old)) - affected
            affected |= fresh
            waiting += fresh
        return frozenset(affected)

    def _kind(self, agent: int) -> Hashable:
        network, factors = self.network, [self.network.observations[agent]]
        factors += (network.transitions[variable] for variable in self.variables[agent])
        return network.spaces.action_counts[agent], *(id(factor.table) for factor in factors)

    def owner_of(self, reward: Factor) -> int:
        """Return the agent that has most to do with a reward, within its step."""
        network, votes = self.network, defaultdict[int, float](float)
        slots = [*reward.parents]
        for slot in slots:
            if slot in network.action_slots:
                votes[slot - network.action_slots.start] += 1
            elif self.is_passing(slot) and len(slots) < MOST_LINKED:
                slots += network.drawn[slot].parents
            else:
                holders = self.holders.get(slot % network.next_slots.start, [])
                for agent in holders[:MOST_LINKED]:
                    votes[agent] += 1 / len(holders)
        return max(votes, key=votes.__getitem__, default=0)

    def neighbours(self, agent: int) -> list[int]:
        """List the teammates who share a variable with an agent."""
        holders = (self.holders[variable][:MOST_LINKED] for variable in self.variables[agent])
        return sorted(set[int]().union(*holders) - {agent})


def shape_of(network: Network, slots: Sequence[int], factors: Sequence[Factor]) -> Hashable:
    """Return a key that is equal for pieces of a network which differ only in their slots."""
    numbers = dict[int, int]()
    ends = network.action_slots, network.next_slots, network.observation_slots
    wiring = tuple(
        (
            numbers.setdefault(slot, len(numbers)),
            network.sizes[slot],
            sum(slot >= kind.start for kind in ends),
        )
        for slot in (*slots, *(parent for factor in factors for parent in factor.parents))
    )
    olds = tuple(numbers.get(slot - network.next_slots.start) for slot in slots)
    return wiring, olds, tuple((factor.table.shape, factor.table.tobytes()) for factor in factors)
