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
from decpomdp.policies.controller import Controller
from decpomdp.policies.graph import Graph, Level, from_levels

MOST_CALLS = 1_000_000  # of act, for one agent: each history is replayed from its start

History = tuple[tuple[int, int], ...]  # an action and the observation after it, for each step


def graph_of(controller: Controller, model: Model, agent: int, encoding: Encoding) -> Graph | None:
    """None if it would take more than MOST_CALLS."""
    from scipy.sparse import csr_array

    spaces, table, states = model.spaces, model.table, len(model.states)
    actions, observations = spaces.action_counts[agent], spaces.observation_counts[agent]
    joint_action, state = np.divmod(table.rows(), states)
    source = np.unravel_index(joint_action, spaces.action_counts)[agent] * states + state
    target = spaces.observation_parts()[table.observation, agent] * states + table.next_state
    # Which [own action, state] can lead to which [own observation, next state].
    shape = (actions * states, observations * states)
    moves = csr_array((np.ones(len(state), bool), (source, target)), shape=shape)

    histories: list[History] = [()]
    node, state = np.nonzero(model.start[None])  # the states that are possible after each history
    levels, calls = list[Level](), 0
    for step in range(encoding.horizon):
        calls += len(histories) * (step + 1)
        if calls > MOST_CALLS:
            return None
        chosen = [_replay(controller, history, agent, encoding) for history in histories]
        edges, action = np.zeros((len(chosen), observations), np.int64), np.array(chosen)
        levels.append(Level(np.arange(len(chosen)), action, np.ones(len(chosen)), edges))
        if step + 1 < encoding.horizon:
            place = (node, action[node] * states + state)
            possible = csr_array((np.ones(len(node), bool), place), shape=(len(chosen), shape[0]))
            earlier, arrival = (possible @ moves).nonzero()
            edge = earlier.astype(np.int64) * observations + arrival // states
            (taken, node), state = np.unique(edge, return_inverse=True), arrival % states
            edges.flat[taken] = np.arange(len(taken))
            pairs = (divmod(edge, observations) for edge in taken.tolist())
            histories = [(*histories[before], (chosen[before], seen)) for before, seen in pairs]
    return from_levels(levels)


def _replay(controller: Controller, history: History, agent: int, encoding: Encoding) -> int:
    names, window = encoding.names, Window(encoding, agent)
    seen = names.observation_counts[agent]
    controller.reset()
    for done, following in itertools.chain(history, [(-1, -1)]):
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
