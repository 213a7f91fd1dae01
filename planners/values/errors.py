"""Standard errors that hold also where the samples have missed a rare event.

An event with a chance of a few in n is often absent from n samples, and their spread then says
nothing of it. So every error also has a part for two such events, each as large as the model
allows: its *swing*. That part falls as 1 / n and the usual one as 1 / sqrt(n), so it shows only
where the samples are few or the stakes are lopsided. Compare the empirical Bernstein bound (Maurer
and Pontil, 2009).
"""

import math

import numpy as np

from decpomdp.core.arrays import Floats, geometric_sum
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.factored.network import Network
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.tabular import TableModel

MISSED = 2  # events. Four errors then reach eight, which all go missing once in 3,000 times
EXTREMES_WORK, MOST_STEPS = 3e6, 200  # for the extremes of a table: some hundredths of a second
SOURCES = 100  # slots of each kind, from which the effects in a large network are followed
WITHIN_A_STEP = 1e-7  # the length of an edge that takes no time; 0 would mean that there is none


def mean_and_error(returns: Floats) -> tuple[float, float]:
    """With the usual standard error, from their spread alone."""
    return float(returns.mean()), float(returns.std(ddof=1)) / math.sqrt(len(returns))


def with_missed(error: float, swing: float, samples: int) -> float:
    return math.hypot(error, MISSED * swing / samples)


def swing_of(model: Model, horizon: float) -> float:
    """The most that one chance event can change the expected return of any policy."""
    if isinstance(model, FactoredModel) and model.entries_to_flatten:
        return _swing_on_factors(model.network, horizon, model.discount)
    model = model.flatten()
    beyond_table = model.trials.reward_range - np.ptp(model.table.reward) if model.trials else 0
    return _swing_on_table(model, horizon) + max(float(beyond_table), 0.0)


def _swing_on_table(model: TableModel, horizon: float) -> float:
    """From the worst outcome to the best, each with what can follow it."""
    table, discount = model.table, model.discount
    steps = int(min(horizon - 1, max(EXTREMES_WORK / len(table.reward), 1), MOST_STEPS))
    worst, best = discount * np.array(extreme_values(model, steps + 1))
    least, most = np.full(len(model.states), np.inf), np.full(len(model.states), -np.inf)
    np.minimum.at(least, table.next_state, table.reward)  # [state] on arriving there
    np.maximum.at(most, table.next_state, table.reward)
    swing = ((most + best).max(axis=1) - (least + worst).min(axis=1)).max()
    if steps < horizon - 1:  # a long horizon is taken in pieces of so many steps
        pieces = geometric_sum(discount**steps, np.ceil((horizon - 1) / steps))
        swing += (best.max(axis=1) - worst.min(axis=1)).max() * (pieces - 1)
    return float(swing)


def extreme_values(model: TableModel, horizon: int) -> tuple[Floats, Floats]:
    """[steps to go, state] the least and the most that allowed actions can earn in the mean."""
    shape = model.expected_rewards.shape
    live = model.conditions.live_rows(model.names).reshape(shape)
    live |= ~model.conditions.non_terminal(model.names)
    blocks = [block for _, block in model.table.blocks()]
    worst, best = np.zeros((2, horizon, shape[1]))
    for values, extreme, neutral in ((worst, np.min, np.inf), (best, np.max, -np.inf)):
        for steps in range(1, horizon):
            future = [
                np.add.reduceat(
                    block.probability * values[steps - 1][block.next_state], block.first[:-1]
                )
                for block in blocks
            ]
            earned = model.expected_rewards + model.discount * np.concatenate(future).reshape(shape)
            values[steps] = extreme(np.where(live, earned, neutral), axis=0)
    return worst, best


def _swing_on_factors(network: Network, horizon: float, discount: float) -> float:
    """An event can change only the rewards downstream of it, from the step when it reaches them."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    slots, ranges = len(network.sizes), np.array([np.ptp(each.table) for each in network.rewards])
    children = [*network.drawn.items(), *enumerate(network.rewards, start=slots)]
    edges = [
        (parent, child, WITHIN_A_STEP) for child, factor in children for parent in factor.parents
    ]
    edges += [(after, before, 1) for before, after in enumerate(network.next_slots)]
    edges += [
        (*pair, 1) for pair in zip(network.observation_slots, network.action_slots, strict=True)
    ]
    source, target, length = map(np.array, zip(*edges, strict=True))
    graph = csr_array((length, (source, target)), (slots + len(ranges),) * 2)

    # In a large network, the likeliest culprits stand for all: slots with the rarest values, with
    # the most children, and with the largest rewards.
    chances = [
        *enumerate(network.start),
        *((slot, each.table) for slot, each in network.drawn.items()),
    ]
    scores = np.zeros((3, slots))
    for slot, table in chances:
        scores[0, slot] = -math.log(table[table > 0].min())
    scores[1] = np.diff(graph.indptr)[:slots]
    scores[2] = (graph[:slots, slots:] > 0) @ ranges

    def swing(slot: int) -> float:
        delay = np.floor(dijkstra(graph, indices=[slot], limit=horizon)[0, slots:])
        soon = delay < horizon
        delays, which = np.unique(delay[soon], return_inverse=True)
        weights = [discount**steps * geometric_sum(discount, horizon - steps) for steps in delays]
        return float(ranges[soon] @ np.take(weights, which)) if soon.any() else 0.0

    return max(map(swing, np.unique(np.argsort(-scores)[:, :SOURCES]).tolist()))
