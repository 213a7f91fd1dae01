"""What each agent could gain alone, by sampling.

Each one's rules are improved on some episodes. Other episodes, of the whole team, then tell what
that has gained.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from decpomdp.core.processes import cores
from decpomdp.envs.models.factored.network import Network
from decpomdp.planners.algorithms.factored_search.bench import CAUTION
from decpomdp.planners.algorithms.factored_search.patches import Atlas
from decpomdp.planners.algorithms.factored_search.rules import CONTEXTS, Memory
from decpomdp.planners.algorithms.factored_search.search import FEWEST, Search
from decpomdp.planners.budget import Budget
from decpomdp.planners.jobs import Job, work_on
from decpomdp.planners.kernels.improvement.circuits import Small
from decpomdp.planners.values.errors import mean_and_error
from decpomdp.policies.graph import Graph

MOST_CONTEXTS, MOST_STEPS = 1024, 100
SWEEPS = 3
ROW_WORK = 10  # about, for a row of one episode
DOUBT = 2  # standard errors that are taken off a gain


def sampled_gains(
    network: Network,
    graphs: Sequence[Graph],
    steps: int,
    discount: float,
    rng: np.random.Generator,
    budget: Budget,
) -> list[float] | None:
    """None unless the graphs are deterministic, and heed only their latest observations."""
    if steps > MOST_STEPS or not all(graph.deterministic for graph in graphs):
        return None
    memories = (Memory(network.spaces, steps, width) for width in (CONTEXTS, MOST_CONTEXTS))
    if not (memory := next((own for own in memories if own.suffices_for(graphs)), None)):
        return None
    atlas, rules = Atlas(network, discount, memory), memory.imitating(graphs)
    search = Search(atlas, rules, rng, budget, cores())
    count = search.recordable(search.affordable(budget.work / 2 / SWEEPS))
    search.returns(rules, count, search.seed(), record=True)

    def response(agent: int, rng: np.random.Generator) -> Small:
        bench = search.bench(atlas.patch([agent], 1), rng)
        bench.episodes(count).ascend(bench.rules, [bench.free] * SWEEPS, CAUTION)
        return np.asarray(bench.rules[0])

    responses = list[Small]()
    jobs = (partial(response, *own) for own in enumerate(rng.spawn(len(graphs))))
    work_on((Job(job, responses.append) for job in jobs), budget, search.threads)

    each = ROW_WORK * steps * atlas.whole.circuit.rows * len(graphs)
    checks, seed = int(np.clip(budget.work / 2 / each, FEWEST, count)), search.seed()
    before, gains = search.returns(rules, checks, seed), [0.0] * len(graphs)
    for agent, own in enumerate(responses):
        if (own != rules[agent]).any():
            changed = np.concatenate([rules[:agent], [own], rules[agent + 1 :]])
            mean, error = mean_and_error(search.returns(changed, checks, seed) - before)
            gains[agent] = max(mean - DOUBT * error, 0.0)
    return gains
