"""An agent's graph, unrolled over the histories that it can meet.

Those are the histories that its own actions allow, whatever its teammates do. So the result also
holds when a teammate changes its policy.
"""

import numpy as np

from decpomdp.core.arrays import owners
from decpomdp.envs.encoding import Window
from decpomdp.envs.models.model import Model
from decpomdp.evaluation.agents.functions import FunctionAgent
from decpomdp.planners.values.agents import Agent, Links, NoExactValue
from decpomdp.planners.values.histories import (
    MOST_EDGES,
    beginnings,
    graph_from,
    local_transitions,
    possible_observations_of,
    state_count,
)
from decpomdp.policies.graph import Graph, Level

MOST_STATE_NUMBERS = 40_000_000  # in all of one agent's states: a second or two of a small network


def graph_of(agent: Agent, model: Model, index: int, horizon: int, effort: float) -> Graph:
    """A graph with a node for each step and agent state. `index` is the agent's in the model."""
    from scipy.sparse import csr_array

    agent.check()
    states = state_count(model)
    observations = len(model.observations[index])
    moves = local_transitions(model, index)
    links = Links.of(agent, len(model.actions[index]), observations)
    first, node, state = beginnings(model, index)  # node and state list the pairs that can occur
    agent_states = agent.begin(first)
    levels = list[Level]()
    edge_count, numbers = 0, 0
    for step in range(horizon):
        choices = agent_states.choices()
        owner, action = owners(choices.first), choices.action
        choice_counts = np.diff(choices.first)[node]
        edge_count += len(action) * observations
        _check_limit(model, index, step, max(edge_count, choice_counts.sum()) / effort / MOST_EDGES)
        edges = np.zeros((len(action), observations), np.int64)
        levels.append(Level(owner, action, choices.probability, edges))
        if step + 1 == horizon:
            break
        choice = choices.choices_of(node)
        cells = (choice, action[choice] * states + state.repeat(choice_counts))
        shape = (len(action), moves.shape[0])
        choice, arrival = (csr_array((np.ones(len(choice), bool), cells), shape) @ moves).nonzero()
        if not len(choice):
            break
        observation, state = np.divmod(arrival, states)
        all_links = links.number(owner[choice], action[choice], observation)
        distinct, link = np.unique(all_links, return_inverse=True)
        numbers += len(distinct) * agent.state_size
        _check_limit(model, index, step + 1, numbers / effort / MOST_STATE_NUMBERS)
        agent_states, next_node = links.follow(agent, step + 1, agent_states, distinct).merged()
        edges[choice, observation] = next_node[link]
        pairs = (np.ones(len(link), bool), (next_node[link], state))
        node, state = csr_array(pairs, (len(agent_states.probabilities), states)).nonzero()
    return graph_from(model, index, levels, horizon)


def window_graph_of(agent: FunctionAgent, horizon: int, effort: float) -> Graph:
    """A graph with a node for each step and window, for a policy that has no other memory."""
    from scipy.sparse import csr_array

    agent.check()
    model, index, history = agent.model, agent.agent, agent.policy.history
    first = beginnings(model, index)[0]
    observations = agent.observation_count
    window = Window(agent.encoding, index, len(first))
    window.begin(first)
    # In other models most windows cannot occur, and the policy may have no answer for those.
    dense = (
        not model.has_first_observations
        and not (model.masks or model.simulator.can_end)
        and not (model.tabular and model.flatten().names.occurring is not None)
    )
    sequels = None if dense else possible_observations_of(model, index)
    symbols, actions = window.seen, window.done
    edge_count = 0
    levels, starts = list[Level](), None
    for step in range(horizon):
        _check_limit(model, index, step, len(symbols) * agent.action_count / effort / MOST_EDGES)
        table, _ = agent.probabilities(step, symbols, actions)
        # Windows that act alike are one node, if they differ only in what is forgotten next.
        traits = np.column_stack([table, symbols[:, :-1], actions[:, :-1]])
        _, example, merged = np.unique(traits, axis=0, return_index=True, return_inverse=True)
        merged = merged.ravel()
        if levels:
            levels[-1].next_node[:] = merged[levels[-1].next_node]
        else:
            starts = merged
        node, action = np.nonzero(table[example])
        edge_count += len(node) * observations
        _check_limit(model, index, step, edge_count / effort / MOST_EDGES)
        edges = np.zeros((len(node), observations), np.int64)
        levels.append(Level(node, action, table[example[node], action], edges))
        if step + 1 == horizon:
            break
        possible = np.ones(edges.shape, bool)
        if sequels is not None:
            each, taken = np.nonzero(table)
            choices = np.searchsorted(
                node * table.shape[1] + action, merged[each] * table.shape[1] + taken
            )
            cells = choices, taken * (observations + 1) + symbols[each, 0]
            possible = (
                csr_array((np.ones(len(each), bool), cells), (len(node), sequels.shape[0]))
                @ sequels
            )
        choice, observation = possible.nonzero()
        if not len(choice):
            break
        symbols, actions = symbols[example], actions[example]
        latest = (action if agent.heeds_actions else actions[node, 0])[choice]
        windows = [observation, symbols[node[choice], :-1], latest, actions[node[choice], :-1]]
        distinct, next_node = np.unique(np.column_stack(windows), axis=0, return_inverse=True)
        edges[:] = distinct[:, 0].searchsorted(np.arange(observations)) % len(distinct)
        edges[choice, observation] = next_node.ravel()
        symbols, actions = distinct[:, :history], distinct[:, history:]
    return graph_from(model, index, levels, horizon, starts)


def _check_limit(model: Model, agent: int, step: int, share: float) -> None:
    """Raise NoExactValue if the share of a limit that this step would use is above 1."""
    if share > 1:
        raise NoExactValue(
            f"{model.agents[agent]} has too many histories to tabulate past {step} steps. A "
            "shorter horizon, deterministic=True or more effort would help"
        )
