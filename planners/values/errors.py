"""Standard errors that hold also where the samples have missed a rare event.

An event with a chance of a few in n is often absent from n samples, and their spread then says
nothing of it. So every error also has a part for two such events, each with the largest effect that
the model allows. That part falls as 1 / n and the usual one as 1 / sqrt(n), so it shows only where
the samples are few or the stakes are lopsided. Compare the empirical Bernstein bound (Maurer and
Pontil, 2009).
"""

import math

import numpy as np

from decpomdp.core.arrays import Floats, geometric_sum
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.factored.network import Network
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.tabular import TableModel

MISSED_EVENTS = 2  # four errors then cover eight events, which all go missing once in 3,000 times
EXTREMES_WORK = 3e6  # for the extreme values of a table: some hundredths of a second
EXTREMES_STEPS = 200  # the most steps for which those are computed
MOST_SOURCES = 100  # slots of each kind, from which the effects in a large network are followed
WITHIN_A_STEP = 1e-7  # the length of an edge that takes no time; 0 would mean that there is none


def mean_and_error(returns: Floats) -> tuple[float, float]:
    """Return the mean and the usual standard error, which rests on the spread alone."""
    return float(returns.mean()), float(returns.std(ddof=1)) / math.sqrt(len(returns))


def widened_error(error: float, effect: float, samples: int) -> float:
    return math.hypot(error, MISSED_EVENTS * effect / samples)


def largest_effect(model: Model, horizon: float) -> float:
    """Return the most that one chance event can change the expected return of any policy."""
    if isinstance(model, FactoredModel) and model.entries_to_flatten:
        return _effect_on_factors(model.declared, horizon, model.discount)
    model = model.flatten()
    beyond_table = model.trials.reward_range - np.ptp(model.table.reward) if model.trials else 0
    return _effect_on_table(model, horizon) + max(float(beyond_table), 0.0)


def _effect_on_table(model: TableModel, horizon: float) -> float:
    """Measure from the worst outcome to the best, each with what can follow it."""
    table, discount = model.table, model.discount
    steps = int(min(horizon - 1, max(EXTREMES_WORK / len(table.reward), 1), EXTREMES_STEPS))
    worst, best = discount * np.array(extreme_values(model, steps + 1))
    least, most = np.full(len(model.states), np.inf), np.full(len(model.states), -np.inf)
    np.minimum.at(least, table.next_state, table.reward)  # [state] on arriving there
    np.maximum.at(most, table.next_state, table.reward)
    effect = ((most + best).max(axis=1) - (least + worst).min(axis=1)).max()
    if steps < horizon - 1:  # a long horizon is taken in pieces of so many steps
        pieces = geometric_sum(discount**steps, np.ceil((horizon - 1) / steps))
        effect += (best.max(axis=1) - worst.min(axis=1)).max() * (pieces - 1)
    return float(effect)


def extreme_values(model: TableModel, horizon: int) -> tuple[Floats, Floats]:
    """Return the least and the most MDP value of allowed actions, as [steps to go, state]."""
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


def _effect_on_factors(network: Network, horizon: float, discount: float) -> float:
    """Add up the rewards downstream of an event, each from the step when the event reaches it."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    slots = len(network.sizes)
    ranges = np.array([np.ptp(reward.table) for reward in network.rewards])
    drawn = [*network.drawn_at_start.items(), *network.drawn.items()]
    children = [*drawn, *enumerate(network.rewards, start=slots)]
    edges = [
        (parent, child, WITHIN_A_STEP) for child, factor in children for parent in factor.parents
    ]
    edges += [(after, before, 1) for before, after in enumerate(network.next_slots)]
    lag = WITHIN_A_STEP if network.first_observations else 1  # until an observation is acted on
    for parts, action in zip(network.part_slots, network.action_slots, strict=True):
        edges += [(part, action, lag) for part in parts]
    edges += [
        (parent, part, WITHIN_A_STEP)
        for part, factor in network.seen_at_start.items()
        for parent in factor.parents
    ]
    source, target, length = map(np.array, zip(*edges, strict=True))
    graph = csr_array((length, (source, target)), (slots + len(ranges),) * 2)

    # In a large network, the likeliest culprits stand for all: slots with the rarest values, with
    # the most children, and with the largest rewards.
    scores = np.zeros((3, slots))
    for slot, (_, table) in (*drawn, *network.seen_at_start.items()):
        scores[0, slot] = max(scores[0, slot], -math.log(table[table > 0].min()))
    scores[1] = np.diff(graph.indptr)[:slots]
    scores[2] = (graph[:slots, slots:] > 0) @ ranges

    def effect(slot: int) -> float:
        delay = np.floor(dijkstra(graph, indices=[slot], limit=horizon)[0, slots:])
        soon = delay < horizon
        delays, which = np.unique(delay[soon], return_inverse=True)
        weights = [discount**steps * geometric_sum(discount, horizon - steps) for steps in delays]
        return float(ranges[soon] @ np.take(weights, which)) if soon.any() else 0.0

    return max(map(effect, np.unique(np.argsort(-scores)[:, :MOST_SOURCES]).tolist()))
