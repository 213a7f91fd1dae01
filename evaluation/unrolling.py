"""A deterministic controller with any memory, unrolled over the histories that it can meet.

Those are the histories that its own actions allow, whatever its teammates do. So the result also
holds when a teammate changes its policy.
"""

import itertools

import numpy as np

from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.encoding import Encoding, Window
from decpomdp.envs.interfaces.episode import checked_action
from decpomdp.envs.models.model import Model
from decpomdp.evaluation.histories import beginnings, graph_from, moves_of
from decpomdp.policies.controller import Controller
from decpomdp.policies.graph import Graph, Level

MOST_CALLS = 1_000_000  # of act, for one agent: each history is replayed from its start

History = tuple[int, ...]  # the first symbol, and then an action and an observation for each step


def graph_of(controller: Controller, model: Model, agent: int, encoding: Encoding) -> Graph | None:
    """None if it would take more than MOST_CALLS."""
    from scipy.sparse import csr_array

    states, observations = len(model.states), len(model.observations[agent])
    moves = moves_of(model, agent)
    first, node, state = beginnings(model, agent)  # the states that are possible after each history
    histories: list[History] = [(symbol,) for symbol in first.tolist()]
    levels, calls = list[Level](), 0
    for step in range(encoding.horizon):
        if not histories:
            break
        calls += len(histories) * (step + 1)
        if calls > MOST_CALLS:
            return None
        chosen = [_replay(controller, history, agent, encoding) for history in histories]
        edges, action = np.zeros((len(chosen), observations), np.int64), np.array(chosen)
        levels.append(Level(np.arange(len(chosen)), action, np.ones(len(chosen)), edges))
        if step + 1 < encoding.horizon:
            place = (node, action[node] * states + state)
            possible = csr_array(
                (np.ones(len(node), bool), place), shape=(len(chosen), moves.shape[0])
            )
            earlier, arrival = (possible @ moves).nonzero()
            edge = earlier.astype(np.int64) * observations + arrival // states
            (taken, node), state = np.unique(edge, return_inverse=True), arrival % states
            edges.flat[taken] = np.arange(len(taken))
            pairs = (divmod(edge, observations) for edge in taken.tolist())
            histories = [(*histories[before], chosen[before], seen) for before, seen in pairs]
    return graph_from(model, agent, levels, encoding.horizon)


def _replay(controller: Controller, history: History, agent: int, encoding: Encoding) -> int:
    names, window = encoding.names, Window(encoding, agent)
    window.begin(seen := history[0])
    controller.reset()
    for done, following in itertools.chain(
        zip(history[1::2], history[2::2], strict=True), [(-1, -1)]
    ):
        given = controller.act(window.vectors()[0] if encoding.one_hot else np.int64(seen))
        action = checked_action(names.agents[agent], given, names.action_counts[agent])
        if done not in (action, -1):
            raise DecPomdpError(
                f"the policy of {names.agents[agent]} is not deterministic, or keeps memory that "
                "no reset() clears: it chose two different actions after one history"
            )
        if encoding.one_hot:
            window.push(action, following)
        seen = following
    return action
