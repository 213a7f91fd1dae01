"""Estimates what each agent of a factored model could gain by a best response, for solo_gains.

Each agent's rules are improved on some episodes. Other episodes, of the whole team, then tell what
that has gained.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from decpomdp.core.processes import cores
from decpomdp.envs.models.factored.network import Network
from decpomdp.planners.algorithms.factored_search.patches import InfluenceGraph
from decpomdp.planners.algorithms.factored_search.rules import DEFAULT_CONTEXTS, ObservationMemory
from decpomdp.planners.algorithms.factored_search.search import (
    EPISODE_BLOCK,
    ERRORS_TO_CHANGE,
    PatchSearch,
)
from decpomdp.planners.budget import Budget
from decpomdp.planners.jobs import Job, work_on
from decpomdp.planners.kernels.improvement.circuits import Small
from decpomdp.planners.values.errors import mean_and_error
from decpomdp.policies.graph import Graph

MOST_CONTEXTS = 1024
MOST_STEPS = 100
SWEEPS = 3
ROW_WORK = 10  # about, for a row of one episode
DEDUCTED_ERRORS = 2  # standard errors that are taken off a gain


def sampled_gains(
    network: Network,
    graphs: Sequence[Graph],
    steps: int,
    discount: float,
    rng: np.random.Generator,
    budget: Budget,
) -> list[float] | None:
    """Return each agent's sampled gain, less a margin for its error.

    Returns None unless the steps are few enough, and the graphs are deterministic and heed only
    their latest observations.
    """
    if steps > MOST_STEPS or not all(graph.deterministic for graph in graphs):
        return None
    memories = (
        ObservationMemory(network.spaces, steps, width)
        for width in (DEFAULT_CONTEXTS, MOST_CONTEXTS)
    )
    if not (memory := next((tried for tried in memories if tried.suffices_for(graphs)), None)):
        return None
    influence = InfluenceGraph(network, discount, memory)
    rules = memory.imitating(graphs)
    search = PatchSearch(influence, rules, rng, budget, cores())
    count = search.recordable_episodes(search.affordable_episodes(budget.work / 2 / SWEEPS))
    search.returns(rules, count, search.seed(), record=True)

    def response(agent: int, rng: np.random.Generator) -> Small:
        draft = search.draft(influence.patch([agent], 1), rng)
        draft.episodes(count).ascend(draft.rules, [draft.free] * SWEEPS, ERRORS_TO_CHANGE)
        return np.asarray(draft.rules[0])

    responses = list[Small]()
    jobs = (partial(response, *arguments) for arguments in enumerate(rng.spawn(len(graphs))))
    work_on((Job(job, responses.append) for job in jobs), budget, search.threads)

    episode_work = ROW_WORK * steps * influence.whole.circuit.rows * len(graphs)
    test_episodes = int(np.clip(budget.work / 2 / episode_work, EPISODE_BLOCK, count))
    seed = search.seed()
    before, gains = search.returns(rules, test_episodes, seed), [0.0] * len(graphs)
    for agent, new_rules in enumerate(responses):
        if (new_rules != rules[agent]).any():
            changed = np.concatenate([rules[:agent], [new_rules], rules[agent + 1 :]])
            mean, error = mean_and_error(search.returns(changed, test_episodes, seed) - before)
            gains[agent] = max(mean - DEDUCTED_ERRORS * error, 0.0)
    return gains
