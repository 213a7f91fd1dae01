"""Ways out of a team in which no agent can gain alone. Best responses go on from each result."""

from bisect import bisect
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from decpomdp.envs.models.factored.network import Factor, Network
from decpomdp.planners.algorithms.factored_search.best_responses import Responder, changed
from decpomdp.planners.algorithms.factored_search.episodes import Team
from decpomdp.planners.algorithms.factored_search.outlooks import Outlook
from decpomdp.planners.budget import Budget
from decpomdp.planners.scopes import Scopes

STRAYING = 0.15  # the chance of a random action
RANDOM_START = 0.15  # the chance that a variable starts with any value
RANDOM_VALUE = 0.01  # the chance that a small variable takes any value at a step
NOISE_LEVELS = (1, 0.3)  # times those, in one attempt after another
SMALL_VARIABLE = 6  # values
EXPLORING_SHARE = 0.8  # of the budget
LONGEST_CHAIN = 16  # of agents who explore
DOUBT = 0.3  # so that an agent who explores is ready for teammates who get faster
HOPE = 0.9
MOST_LEADERS = 12  # who plan for groups of like agents


class Attempt(NamedTuple):
    responder: Responder
    team: Team
    blind: Team
    number: int  # of the earlier attempts at the same shake
    budget: Budget


def explore(attempt: Attempt) -> Team:
    """Let the agents respond in a world where they stray, and variables take any value at times.

    There the last agent of a chain finds parcels, and learns to deliver them. That gives a parcel
    a price, for which the one before learns to bring it.
    """
    responder, team, _, number, budget = attempt
    explorer, scopes, budget = replace(responder), responder.scopes, budget.stretch(EXPLORING_SHARE)
    agents, explorer.copying = _from_the_rewards(scopes), 0
    if len(agents) > LONGEST_CHAIN:  # one of each kind stands for all
        firsts = {scopes.alike[agent][0]: agent for agent in reversed(agents)}
        chosen = {*agents[: LONGEST_CHAIN // 4], *firsts.values()}
        agents, explorer.copying = [agent for agent in agents if agent in chosen][:LONGEST_CHAIN], 1
    level = NOISE_LEVELS[number % len(NOISE_LEVELS)]
    network, straying = _restless(scopes, level), level * STRAYING
    explorer.episodes = replace(responder.episodes, network=network, straying=straying)
    for agent in agents:
        if budget.used < 1:
            team = changed(
                team, explorer.changes(team, [agent], Outlook(doubt=DOUBT, timed=False), budget)
            )
    return team


def hope(attempt: Attempt) -> Team:
    """Let one agent after the other count on its teammates, less and less, and so go first.

    It is not known whether they help by raising a variable or by lowering it, so both are tried.
    """
    responder, team, _, number, budget = attempt
    for share in np.linspace(1, 0, responder.pass_rounds, endpoint=False):
        if responder.has_time(budget):
            outlook = Outlook(hope=(-1) ** number * HOPE * share, focus=number // 2)
            team = changed(team, responder.changes(team, responder.next_agents(), outlook, budget))
    return team


def unison(attempt: Attempt) -> Team:
    """Let agents of one kind all follow a plan that one of them makes for all doing the same."""
    kinds = attempt.responder.scopes.of_a_kind
    return _all_alike(
        attempt, [agent for agent in kinds if len(kinds[agent]) > 1], Outlook(in_unison=True)
    )


def do_a_share(attempt: Attempt) -> Team:
    """Let every agent plan as if its own term of a sum could tip the balance.

    Where a structure of hundreds of members collapses anyway, no single repair seems to pay.
    """
    return _all_alike(attempt, range(len(attempt.team)), Outlook(pivotal=True))


def _all_alike(attempt: Attempt, agents: Iterable[int], outlook: Outlook) -> Team:
    """One of each group of like agents responds, and all of the group get its plan."""
    responder, team, _, _, budget = attempt
    alike, responder.copying = responder.scopes.alike, 0
    leaders = sorted({alike[agent][0] for agent in agents})[:MOST_LEADERS]
    plans = responder.changes(team, leaders, outlook, budget) if leaders else []
    return changed(team, [(agent, plan) for leader, plan in plans for agent in alike[leader]])


def trade_roles(attempt: Attempt) -> Team:
    """Let two agents who share variables take each other's roles.

    If they are of one kind, each plans its own role for the other's start, and hands that over.
    Otherwise both give up their roles, and choose again in turn.
    """
    responder, team, blind, number, budget = attempt
    scopes, (rounds, first) = responder.scopes, divmod(number, len(team))
    others = scopes.neighbours(first) or [(first + 1) % len(team)]
    second = others[(bisect(others, first) + rounds) % len(others)]
    pairs, responder.copying = ((first, second), (second, first)), 0
    if second in scopes.of_a_kind[first] and second not in scopes.alike[first]:
        traded = []
        for agent, other in pairs:
            plans = responder.changes(team, [agent], Outlook(start_of=other), budget)
            traded.append((other, dict(plans).get(agent, team[agent])))
        return changed(team, traded)
    team = changed(team, [(first, blind[first]), (second, blind[second])])
    for agent in first, second, first:
        team = changed(team, responder.changes(team, [agent], Outlook(), budget))
    return team


Shake = Callable[[Attempt], Team]
# These look for rewards that the team never gets.
SEEKING: tuple[Shake, ...] = (unison, explore, hope)
TRADING: tuple[Shake, ...] = (trade_roles,) * 3


def _from_the_rewards(scopes: Scopes) -> list[int]:
    """List the agents breadth first, from the one that has most to do with the widest reward."""
    order = [
        scopes.owner_of(scopes.network.rewards[number]) for number in scopes.widest_rewards[:1]
    ]
    listed = {*order}
    for agent in order:
        order += [other for other in scopes.neighbours(agent) if other not in listed]
        listed.update(scopes.neighbours(agent))
    return order + [agent for agent in range(len(scopes.variables)) if agent not in listed]


def _restless(scopes: Scopes, level: float) -> Network:
    network, mixed = scopes.network, dict[tuple[int, float], np.ndarray]()

    def noisy(variable: int, factor: Factor, chance: float) -> Factor:
        parents, table = factor
        if not (chance and scopes.lasts[variable]):
            return factor
        if (key := (id(table), chance)) not in mixed:
            mixed[key] = (1 - chance) * table + chance / table.shape[-1]
        return Factor(parents, mixed[key])

    start = (noisy(*pair, level * RANDOM_START) for pair in enumerate(network.start))
    transitions = (
        noisy(variable, factor, level * RANDOM_VALUE * (network.sizes[variable] <= SMALL_VARIABLE))
        for variable, factor in enumerate(network.transitions)
    )
    return replace(network, start=tuple(start), transitions=tuple(transitions))
