"""One agent's problem beside fixed teammates, as a small model with one agent.

Its state is the variables of the agent's scope. Each factor is averaged over its other parents, by
their joint frequencies in the team's episodes, given the shared variables. That is a rough form of
influence-based abstraction (Oliehoek, Witwicki and Kaelbling, 2012). Where there is room, the step
is part of the state too, and each step has its own frequencies.

The model is only a guide: whatever is planned in it is judged by episodes of the whole team.
"""

import math

import numpy as np

from decpomdp.core.arrays import Ints, offsets, totals
from decpomdp.envs.models.assembly import Assembler
from decpomdp.envs.models.factored.network import Network
from decpomdp.envs.models.names import Names
from decpomdp.envs.models.table import Table
from decpomdp.envs.models.tabular import TableModel
from decpomdp.planners.algorithms.factored_search.cases import Cases, take_step
from decpomdp.planners.algorithms.factored_search.frequencies import CLOCK, Frequencies
from decpomdp.planners.algorithms.factored_search.outlooks import Outlook, step_as_seen
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.improvement.circuits import Small
from decpomdp.planners.scopes import Scopes

MOST_TIMED_ROWS = 100_000  # with more, all steps share one set of frequencies
MOST_NOISY_ROWS = 20_000  # with more, there is neither doubt nor added noise
MOST_NARROWED_ROWS = 220_000
NARROWEST = 12  # values in a corridor
SPREADING = 0.05  # a value counts this share of the visits to those that can lead to it
OUTCOME_WORK = 150  # of making a table


def local_model(
    network: Network,
    scopes: Scopes,
    agent: int,
    recording: Small,
    horizon: float,
    discount: float,
    outlook: Outlook,
    budget: Budget,
) -> TableModel:
    """Build the model from recording[slot, episode, step], which has all of a finite horizon.

    The network may have other tables than that of the scopes. Raises OutOfRoom and Stopped.
    """
    scope = scopes[agent]
    actions = network.spaces.action_counts[agent]
    domains: list[Ints] = [np.arange(network.sizes[variable]) for variable in scope.variables]
    rows = actions * math.prod(map(len, domains))
    timed = outlook.timed and horizon * rows <= MOST_TIMED_ROWS
    if rows > MOST_NOISY_ROWS:  # each further way that a step can go would multiply its outcomes
        network, outlook = scopes.network, outlook._replace(doubt=0.0)
    if outlook.narrow and (width := corridor_width(scopes, agent, horizon)):
        largest, timed = int(np.argmax([*map(len, domains)])), True
        domains[largest] = _corridor(network, scope.variables[largest], recording, width)
    shape = (int(horizon) if timed else 1, *map(len, domains))
    states, action = math.prod(shape), network.action_slots[agent]
    taken, step, *places = np.indices((actions, *shape)).reshape(len(shape) + 1, -1)
    given = taken, step, *map(np.take, domains, places)
    cases = Cases(dict(zip((action, CLOCK, *scope.variables), given, strict=True)), budget)
    new, seen = [network.next_slots[variable] for variable in scope.variables], scope.computed[-1]
    frequencies = Frequencies(network, scope, recording, shape[0], discount, budget)
    drawn, rewards = step_as_seen(network, scopes, scope, frequencies, discount, outlook)
    reward = take_step(drawn, rewards, cases, {*new, seen})

    # A value outside the corridor counts as the one before. It costs enough to be avoided.
    row, after = cases.row, [np.minimum(cases.column(CLOCK) + 1, shape[0] - 1)]
    probability = cases.probability / totals(row, cases.probability, len(reward))[row]
    for slot, domain, before in zip(new, domains, places, strict=True):
        number = np.full(network.sizes[slot], -1)
        number[domain] = np.arange(len(domain))
        after.append(number[cases.column(slot)])
        if (leaves := after[-1] < 0).any():
            after[-1][leaves] = before[row[leaves]]
            reward -= np.ptp(reward) * totals(row[leaves], probability[leaves], len(reward))
    first, assembler = offsets(np.bincount(row)), Assembler()
    outcomes = Table(
        first, np.ravel_multi_index(after, shape), cases.column(seen), probability, reward[row]
    )
    assembler.add(outcomes, np.arange(len(reward)) % states)
    budget.spend(OUTCOME_WORK * len(row))
    start = np.eye(1, shape[0]).ravel()
    starting = scopes.variables[agent if outlook.start_of is None else outlook.start_of]
    for variable, domain in zip(starting, domains, strict=True):
        start = np.outer(start, network.start[variable].table[domain]).ravel()
    names = Names.checked(states, [actions], [network.sizes[seen]])
    return TableModel(names, start / start.sum(), assembler.table(), discount)


def corridor_width(scopes: Scopes, agent: int, horizon: float) -> int:
    """Return how many values of the largest variable leave room for the step, or else 0."""
    network = scopes.network
    sizes = [network.sizes[variable] for variable in scopes.variables[agent]] or [1]
    rows = horizon * network.spaces.action_counts[agent] * math.prod(sizes)
    width = int(min(max(sizes) * MOST_NARROWED_ROWS / rows, max(sizes)))
    return width if rows > MOST_TIMED_ROWS and width >= min(NARROWEST, max(sizes)) else 0


def _corridor(network: Network, variable: int, recording: Small, width: int) -> Ints:
    """List a variable's values that occur most, and those nearest to them."""
    parents, table = network.transitions[variable]
    score = np.bincount(recording[variable].ravel(), minlength=table.shape[-1]) ** 0.5
    if variable in parents:
        moves = table.max(axis=tuple(axis for axis, slot in enumerate(parents) if slot != variable))
        score += SPREADING * (score + SPREADING * score @ moves) @ moves
    score += score.max() * network.start[variable].table
    return np.sort(np.argsort(-score, kind="stable")[:width])
