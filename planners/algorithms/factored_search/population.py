"""A few policies of a small team side by side, which take stretches of steps from each other.

The first sweeps settle who works with whom, and when. No change to a few agents undoes that, and
each start gets it right over other steps. So their best stretches are spliced together, while the
population shrinks to one.
"""

import math
from collections.abc import Callable
from itertools import chain

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.planners.algorithms.factored_search.search import PatchSearch
from decpomdp.planners.budget import Budget
from decpomdp.planners.kernels.improvement.circuits import Small

LARGEST_TEAM = 32  # in a larger one, a splice that gains in one place loses in another
FEWEST_STEPS = 4
EPISODES = 2048  # for a splice
LARGEST_POPULATION = 8
FOUNDING_SHARE = 0.15  # of the budget, for new members
FOUNDING_PERTURBATIONS = 48
SPLICES_A_ROUND = 12


def suits_a_population(search: PatchSearch, episodes: int) -> bool:
    """Whether splicing can pay, if the budget allows many sweeps with so many episodes."""
    agents, steps, _ = search.rules.shape
    return 1 < agents <= LARGEST_TEAM and steps >= FEWEST_STEPS and episodes >= EPISODES


def evolve(search: PatchSearch, budget: Budget, propose: Callable[[Small, Floats], None]) -> None:
    """Improve the search's rules and their alternatives."""
    members = [search.rules, *search.alternatives]
    founding = budget.stretch(FOUNDING_SHARE)
    while founding.used < 1 and len(members) < LARGEST_POPULATION:
        members.append(_new_member(search, budget))
    founders, began = len(members), budget.used
    while True:
        seed = search.seed()
        scored = [(rules, search.returns(rules, 2 * EPISODES, seed)) for rules in members]
        scored.sort(key=lambda pair: -pair[1].mean())
        propose(*scored[0])
        members = [rules for rules, _ in scored]
        if (used := budget.used) >= 1:
            search.rules, *search.alternatives = members
            return
        del members[math.ceil(founders * ((1 - used) / (1 - began)) ** 2) :]
        for place in range(len(members)):
            search.rules = members[place]
            search.alternatives = members[:place] + members[place + 1 :]
            splices = search.splice_jobs(EPISODES, SPLICES_A_ROUND, budget)
            search.run_round(chain(splices, search.sweep_jobs(EPISODES, 1, budget)), 2 * EPISODES)
            members[place] = search.rules


def _new_member(search: PatchSearch, budget: Budget) -> Small:
    """Let each agent keep to a random action, and improve that roughly."""
    count, actions = EPISODES // 4, search.rng.integers(search.memory.actions)
    search.rules = search.memory.blank() + actions[:, None, None].astype(np.uint16)
    search.run_round(search.sweep_jobs(count, 3, budget), count)
    search.run_round(search.perturbation_jobs(count, FOUNDING_PERTURBATIONS, budget), 2 * count)
    return search.rules
