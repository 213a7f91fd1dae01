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
    moves_of,
    sequels_of,
    state_count,
)
from decpomdp.policies.graph import Graph, Level

MOST_NUMBERS = 40_000_000  # in all the minds of one agent: a second or two of a small network


def graph_of(machine: Agent, model: Model, agent: int, horizon: int, effort: float) -> Graph:
    """A node for each step and mind. Each node knows the states that are possible there."""
    from scipy.sparse import csr_array

    machine.check()
    states, observations = state_count(model), len(model.observations[agent])
    moves = moves_of(model, agent)
    links = Links.of(machine, len(model.actions[agent]), observations)
    first, node, state = beginnings(model, agent)
    minds, levels, size, numbers = machine.begin(first), list[Level](), 0, 0
    for step in range(horizon):
        choices = minds.choices()
        owner, action = owners(choices.first), choices.action
        fan = np.diff(choices.first)[node]
        size += len(action) * observations
        _check(model, agent, step, max(size, fan.sum()) / effort / MOST_EDGES)
        edges = np.zeros((len(action), observations), np.int64)
        levels.append(Level(owner, action, choices.probability, edges))
        if step + 1 == horizon:
            break
        choice = choices.choices_of(node)
        place = (choice, action[choice] * states + state.repeat(fan))
        shape = (len(action), moves.shape[0])
        choice, arrival = (csr_array((np.ones(len(choice), bool), place), shape) @ moves).nonzero()
        if not len(choice):
            break
        seen, state = np.divmod(arrival, states)
        taken, link = np.unique(links.number(owner[choice], action[choice], seen), False, True)
        numbers += len(taken) * machine.state_size
        _check(model, agent, step + 1, numbers / effort / MOST_NUMBERS)
        minds, number = links.follow(machine, step + 1, minds, taken).merged()
        edges[choice, seen] = number[link]
        pairs = (np.ones(len(link), bool), (number[link], state))
        node, state = csr_array(pairs, (len(minds.probabilities), states)).nonzero()
    return graph_from(model, agent, levels, horizon)


def window_graph_of(policy: FunctionAgent, horizon: int, effort: float) -> Graph:
    """For a rule with no memory but its window: a node for each step and content of that."""
    policy.check()
    model, agent, history = policy.model, policy.agent, policy.rule.history
    first, observations = beginnings(model, agent)[0], policy.observations
    window = Window(policy.encoding, agent, len(first))
    window.begin(first)
    # Elsewhere most memories cannot occur, and there may be no answer for those.
    dense = model.conditions.plain and not (
        model.tabular and model.flatten().names.occurring is not None
    )
    sequels = None if dense else sequels_of(model, agent)
    seen, done, size, levels = window.seen, window.done, 0, list[Level]()
    for step in range(horizon):
        least = size + len(seen) * max(policy.actions, observations)
        _check(model, agent, step, least / effort / MOST_EDGES)
        table, _ = policy.table(step, seen, done)
        node, action = np.nonzero(table)
        size += len(node) * observations
        _check(model, agent, step, size / effort / MOST_EDGES)
        edges = np.zeros((len(node), observations), np.int64)
        levels.append(Level(node, action, table[node, action], edges))
        if step + 1 == horizon:
            break
        rows = action * (observations + 1) + seen[node, 0]
        choice, observation = (np.ones_like(edges) if sequels is None else sequels[rows]).nonzero()
        if not len(choice):
            break
        latest = (action if policy.heeds_actions else done[node, 0])[choice]
        memory = [observation, seen[node[choice], :-1], latest, done[node[choice], :-1]]
        distinct, which = np.unique(np.column_stack(memory), axis=0, return_inverse=True)
        edges[:] = distinct[:, 0].searchsorted(np.arange(observations)) % len(distinct)
        edges[choice, observation] = which.ravel()
        seen, done = distinct[:, :history], distinct[:, history:]
    return graph_from(model, agent, levels, horizon)


def _check(model: Model, agent: int, step: int, share: float) -> None:
    """`share` is how much of a limit this step would use."""
    if share > 1:
        raise NoExactValue(
            f"{model.agents[agent]} has too many histories to tabulate past {step} steps. A "
            "shorter horizon, deterministic=True or more effort would help"
        )
