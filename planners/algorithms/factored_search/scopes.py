"""Which part of a network belongs to each agent's local model.

A variable *lasts* if some factor reads its old value. The others, such as the links of a count,
only pass a value on within a step. A variable is *close* to the agents whose action it reads, or
who observe it. An agent's local variables are the lasting ones that it can get to from those close
to it, without passing one that is close only to others.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
from typing import NamedTuple

from decpomdp.envs.models.factored.network import Network

MOST_ROWS = 250_000  # pairs of a local state and an action
NEAR_DISTANCE = 1  # from a close variable
MOST_FAR_STATES = 500  # a farther variable joins only while there are no more local states
MOST_CONTEXTS = 256  # combinations of the shared variables


class Scope(NamedTuple):
    """The slots that an agent's local model has. It averages over all others."""

    agent: int
    variables: tuple[int, ...]  # its state
    shared: tuple[int, ...]  # some of those, which other agents' local models have too
    drawn: tuple[int, ...]  # the slots that a step fills, in order; the observation is the last
    rewards: tuple[int, ...]  # the reward factors on which the agent has an effect


class Scopes:
    def __init__(self, network: Network) -> None:
        self.network = network
        count = len(network.variables)
        read = {slot for factor in network.factors for slot in factor.parents}
        self._lasts = [variable in read for variable in range(count)]
        self._close = [self._variables_in(factor.parents) for factor in network.observations]
        self._neighbours = [set[int]() for _ in range(count)]
        for variable, factor in enumerate(network.transitions):
            for parent in self._variables_in(factor.parents):
                self._neighbours[variable].add(parent)
                self._neighbours[parent].add(variable)
            for slot in factor.parents:
                if slot in network.action_slots:
                    self._close[slot - count].add(variable)
        self._claimed = set[int]().union(*self._close)
        self._variables = [*map(self._local_variables, range(len(self._close)))]
        self._holders = Counter(variable for local in self._variables for variable in local)
        kinds = defaultdict[Hashable, list[int]](list)
        for agent in range(len(self._close)):
            kinds[self._kind(agent)].append(agent)
        # [agent] all agents whose own tables are the same as its
        self.alike = {agent: team for team in kinds.values() for agent in team}

    def __getitem__(self, agent: int) -> Scope:
        network, variables = self.network, self._variables[agent]
        observation = network.observation_slots[agent]
        computed = [*self._computed(agent), observation]
        affected = self._affected(agent, computed)
        rewards = [n for n, factor in enumerate(network.rewards) if affected & {*factor.parents}]
        needed = {observation, *(network.next_slots[variable] for variable in variables)}
        needed.update(slot for number in rewards for slot in network.rewards[number].parents)
        for slot in reversed(computed):
            if slot in needed:
                needed.update(network.drawn[slot].parents)
        shared = (variable for variable in variables if self._holders[variable] > 1)
        drawn = tuple(slot for slot in computed if slot in needed)
        return Scope(agent, variables, self._fitting(shared, MOST_CONTEXTS), drawn, tuple(rewards))

    def _variables_in(self, slots: Iterable[int]) -> set[int]:
        """Return the variables whose old or new value is among the slots."""
        actions, first_new = self.network.action_slots, self.network.next_slots.start
        return {slot - first_new * (slot >= first_new) for slot in slots if slot not in actions}

    def _local_variables(self, agent: int) -> tuple[int, ...]:
        """Search breadth first, and take the nearest that fit."""
        distance = dict.fromkeys(sorted(self._close[agent]), 0)
        queue = [*distance]
        for variable in queue:
            for other in sorted(self._neighbours[variable] - self._claimed - distance.keys()):
                distance[other] = distance[variable] + 1
                queue.append(other)
        lasting = [variable for variable in queue if self._lasts[variable]]
        near = [variable for variable in lasting if distance[variable] <= NEAR_DISTANCE]
        taken = self._fitting(near, MOST_ROWS // self.network.spaces.action_counts[agent])
        far = self._fitting([*taken, *lasting[len(near) :]], MOST_FAR_STATES)
        return far if far[: len(taken)] == taken else taken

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
        network, local = self.network, set(self._variables[agent])
        inside, computed = {network.action_slots[agent], *local}, []
        passing = {
            slot for slot, lasts in zip(network.next_slots, self._lasts, strict=True) if not lasts
        }
        for variable in network.order:
            slot, parents = network.next_slots[variable], network.transitions[variable].parents
            follows = any(parent in inside or parent in passing for parent in parents)
            if variable in local or (slot in passing and follows):
                inside.add(slot)
                computed.append(slot)
        return computed

    def _affected(self, agent: int, computed: list[int]) -> set[int]:
        """Return the local slots that the agent's actions can change, now or later."""
        network, known = self.network, 0
        affected, old = {network.action_slots[agent]}, set(self._variables[agent])
        while known < len(affected):
            known = len(affected)
            for slot in computed:
                if not affected.isdisjoint(network.drawn[slot].parents):
                    affected |= {slot} | ({slot - network.next_slots.start} & old)
        return affected

    def _kind(self, agent: int) -> Hashable:
        network, variables = self.network, self._variables[agent]
        factors = [network.observations[agent]]
        factors += (
            table[variable]
            for variable in variables
            for table in (network.start, network.transitions)
        )
        return network.spaces.action_counts[agent], *(id(factor.table) for factor in factors)
