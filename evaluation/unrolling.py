"""A deterministic controller with any memory, unrolled over the histories that it can meet.

Those are the histories that its own actions allow, whatever its teammates do. So the result also
holds when a teammate changes its policy.
"""

import itertools
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from decpomdp.core.arrays import Floats, Ints
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.encoding import Encoding, Window
from decpomdp.envs.interfaces.episode import checked_action
from decpomdp.envs.models.model import Model
from decpomdp.evaluation.automata import Automaton, from_steps
from decpomdp.policies.controller import Controller

MOST_CALLS = 1_000_000  # of act, for one agent: each history is replayed from its start

History = tuple[tuple[int, int], ...]  # an action and the observation after it, for each step


def unrolled(
    controller: Controller, model: Model, agent: int, encoding: Encoding
) -> Automaton | None:
    """None if it would take more than MOST_CALLS."""
    actions, observations = len(model.actions[agent]), len(model.observations[agent])
    moves = _moves(model, agent)
    histories: list[History] = [()]
    possible: Any = csr_array(model.start[None] > 0)  # [history, state]
    tables, edges, calls = list[Floats](), list[Ints](), 0
    for step in range(encoding.horizon):
        calls += len(histories) * (step + 1)
        if calls > MOST_CALLS:
            return None
        chosen = np.array([_replay(controller, history, agent, encoding) for history in histories])
        tables.append(np.eye(actions)[chosen])
        edges.append(np.zeros((len(histories), actions, observations), np.int64))
        if step + 1 < encoding.horizon:
            # A row for each history, action and observation, of which we take the action's.
            following = (possible @ moves).reshape((-1, len(model.states))).tocsr()
            node, action, seen = np.unravel_index(
                np.flatnonzero(np.diff(following.indptr)), edges[-1].shape
            )
            node, action, seen = (index[action == chosen[node]] for index in (node, action, seen))
            edges[-1][node, action, seen] = np.arange(len(node))
            possible = following[np.ravel_multi_index((node, action, seen), edges[-1].shape)]
            steps = zip(node.tolist(), action.tolist(), seen.tolist(), strict=True)
            histories = [(*histories[earlier], (done, heard)) for earlier, done, heard in steps]
    return from_steps(tables, edges)


def _moves(model: Model, agent: int) -> Any:
    """Which state can lead to which [own action, own observation, next state]."""
    names, table, states = model.names, model.table, len(model.states)
    joint_action, state = np.divmod(table.rows(), states)
    action = np.unravel_index(joint_action, names.action_counts)[agent]
    shape = (names.action_counts[agent], names.observation_counts[agent], states)
    column = np.ravel_multi_index(
        (action, names.observation_parts()[table.observation, agent], table.next_state), shape
    )
    return csr_array(
        (np.ones(len(state), bool), (state, column)), shape=(states, int(np.prod(shape)))
    )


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
