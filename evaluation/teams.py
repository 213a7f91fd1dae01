"""Adapts every kind of policy that users hand in to a Team, which has an Agent for each agent."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from decpomdp.core.errors import DecPomdpError, flag, positive_number, unknown
from decpomdp.core.limits import check_any_horizon
from decpomdp.core.options import keyword_defaults
from decpomdp.envs.encoding import NO_ACTION, OBSERVATION_KINDS, Encoding, Window
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.tabular import TableModel
from decpomdp.envs.problems.unwrapping import ModelEnv, innermost
from decpomdp.evaluation.agents.beliefs import BeliefAgent
from decpomdp.evaluation.agents.controllers import ControllerAgent
from decpomdp.evaluation.agents.declared import (
    BatchPolicy,
    FiniteMemory,
    Recurrent,
    TrainedTeam,
    batch_policy_of,
)
from decpomdp.evaluation.agents.functions import FunctionAgent
from decpomdp.evaluation.agents.unrolling import graph_of, window_graph_of
from decpomdp.evaluation.libraries import sb3
from decpomdp.evaluation.libraries.sb3_model import is_sb3
from decpomdp.planners.values.agents import Agent, GraphAgent
from decpomdp.planners.values.cutting import EXACT_CUT_WEIGHT, cut_of
from decpomdp.planners.values.masks import check_allowed, random_graph_of, within_masks
from decpomdp.policies.controller import Controller, GraphController
from decpomdp.policies.graph import Graph, likeliest
from decpomdp.policies.native import IndexController, NativeController, native_team
from decpomdp.policies.policy import Policy, fit, read_policy, unwrapped
from decpomdp.policies.solvers.vectors import VectorPolicy

RANDOM = "random"
NATIVE = "native"


class Team(NamedTuple):
    """A joint policy, with the model and the horizon at which it is evaluated."""

    agents: list[Agent]
    encoding: Encoding
    model: Model
    effort: float  # multiplies the limits on an exact value

    @property
    def horizon(self) -> float:
        return self.encoding.horizon

    @property
    def steps(self) -> int:
        """The horizon, or as much of an infinite one as matters."""
        return (
            cut_of(self.model, EXACT_CUT_WEIGHT).steps
            if self.horizon == math.inf
            else int(self.horizon)
        )

    @property
    def tabulated(self) -> bool:
        """Whether every agent came as a graph, so that none runs the user's code."""
        return all(isinstance(agent, GraphAgent) for agent in self.agents)

    @property
    def has_infinite_graphs(self) -> bool:
        return self.tabulated and self.horizon == math.inf

    @property
    def batched(self) -> bool:
        return all(agent.batched for agent in self.agents)

    @property
    def native(self) -> bool:
        return any(agent.native for agent in self.agents)

    @property
    def made_greedy(self) -> bool:
        return any(agent.made_greedy for agent in self.agents)

    def graphs(self, steps: int | None = None) -> list[Graph]:
        """Each agent's graph, for so many steps or all that matter. Raises NoExactValue."""
        for agent in self.agents:
            agent.check()
        graphs = [self._graph(index, steps) for index in range(len(self.agents))]
        horizon = steps or (math.inf if self.has_infinite_graphs else self.steps)
        check_allowed(self.model, graphs, horizon)
        return graphs

    def _graph(self, index: int, steps: int | None) -> Graph:
        agent = self.agents[index]
        if isinstance(agent, GraphAgent):
            return agent.graph
        if isinstance(agent, FunctionAgent) and not agent.recurrent:
            return window_graph_of(agent, steps or self.steps, self.effort)
        return graph_of(agent, self.model, index, steps or self.steps, self.effort)

    def controllers(self, rng: np.random.Generator) -> list[Controller]:
        return [agent.controller(rng) for agent in self.agents]

    def native_controllers(self, rng: np.random.Generator) -> list[Controller]:
        """Controllers that see and act as in the env that the model was explored from."""
        team = self.controllers(rng)
        for window in self.encoding.windows():
            team[window.agent] = _OneHotController(team[window.agent], window)
        return [
            indexed.inner if isinstance(indexed, IndexController) else native
            for indexed, native in zip(team, native_team(team, self.model).values(), strict=True)
        ]

    def memory(self) -> int | None:
        """The most observations that an agent looks at, if that is known of all."""
        known = [agent.history for agent in self.agents if agent.history is not None]
        return max(known) if len(known) == len(self.agents) else None


def team_of(
    model: Model,
    policy: Any,
    horizon: float | None,
    keep_probabilities: bool = False,
    /,
    *,
    deterministic: bool = False,
    observation: str | None = None,
    history: int = 1,
    own_actions: bool = False,
    effort: float = 1,
    env: Any = None,
    **unknown_options: Any,
) -> Team:
    """Adapt a policy. See evaluate for what it and the options can be.

    With `keep_probabilities`, `deterministic` holds only for callables and controllers.
    """
    for option in unknown_options:
        raise unknown("option", option, keyword_defaults(team_of))
    flag("deterministic", deterministic)
    effort = positive_number("effort", effort)
    policy = unwrapped(policy)
    if isinstance(policy, str | os.PathLike) and os.path.isfile(policy) and policy != RANDOM:
        policy = read_policy(policy, model)
    policies = _by_agent(fit(policy, model) if isinstance(policy, Policy) else policy, model)
    horizon = _default_horizon(policies, model) if horizon is None else horizon
    stated_observation = observation
    if observation is None:
        observation = NATIVE if _is_native_by_default(model, policies, env) else "index"
    if observation not in (*OBSERVATION_KINDS, NATIVE):
        raise unknown("kind of observation", observation, (*OBSERVATION_KINDS, NATIVE))
    native = observation == NATIVE
    steps = check_any_horizon(horizon, model.horizon)
    encoding = Encoding(
        model.spaces, steps, "index" if native else observation, history, own_actions
    )
    greedy = [deterministic and not (keep_probabilities and is_shared(each)) for each in policies]
    agents = [
        _adapt(each, model, agent, encoding, greedy[agent], native, stated_observation, effort)
        for agent, each in enumerate(policies)
    ]
    return Team(agents, encoding, model, effort)


def is_explored_env(env: Any, model: Model) -> bool:
    """Whether to take the env for the one that the model was explored from, and not one of ours."""
    if env is None or isinstance(env, bool) or not model.native_values.explored:
        return False
    ours = [inner.model for inner in innermost(env) if isinstance(inner, ModelEnv)]
    return all(getattr(other, "fingerprint", None) != model.fingerprint for other in ours)


def _is_native_by_default(model: Model, policies: list[Any], env: Any) -> bool:
    """Whether a learner gets what the explored env gives, and not the model's indices.

    It does in that env. The numbered observations of an ordinary Gymnasium env would pass for
    indices unnoticed, so there it also does without an env, unless it holds one of ours.
    """
    if not model.native_values.single_agent or env not in (None, True, False):
        return is_explored_env(env, model)
    held_env = policies[0].get_env() if is_sb3(policies[0]) else None
    return held_env is None or is_explored_env(held_env, model)


def _default_horizon(policies: list[Any], model: Model) -> float:
    kinds = Policy | VectorPolicy | TrainedTeam
    known = [policy.horizon for policy in policies if isinstance(policy, kinds)]
    if min(known, default=math.inf) == math.inf and model.horizon:
        return model.horizon
    if not known:
        raise DecPomdpError("this kind of policy has no horizon of its own, so one must be given")
    return min(known)


def is_shared(policy: Any) -> bool:
    """Whether this one object can serve every agent."""
    kinds = Policy | VectorPolicy | FiniteMemory | Recurrent | TrainedTeam | str
    return isinstance(unwrapped(policy), kinds) or is_sb3(policy)


def is_whole_team(policy: Any, model: Model) -> bool:
    """Whether this one object is a joint policy. With one agent, a callable or controller is."""
    is_alone = len(model.agents) == 1 and (callable(policy) or isinstance(policy, Controller))
    return is_alone or is_shared(policy)


def _by_agent(policy: Any, model: Model) -> list[Any]:
    if is_whole_team(policy, model):
        return [policy] * len(model.agents)
    if isinstance(policy, Mapping) and sorted(map(str, policy)) == sorted(model.agents):
        by_name = {str(name): each for name, each in policy.items()}  # an env may number its agents
        policies = [by_name[name] for name in model.agents]
    elif isinstance(policy, Sequence) and len(policy) == len(model.agents):
        policies = list(policy)
    else:
        raise DecPomdpError(
            f'expected a Policy, "random", a FiniteMemory, a Recurrent, a Stable-Baselines3 model, '
            f"or a dict with a policy for each of {list(model.agents)}, not {policy!r:.80}"
        )
    with_memory = [id(each) for each in policies if hasattr(each, "reset")]
    if len(set(with_memory)) < len(with_memory):
        raise DecPomdpError(
            "two agents share one controller, and so their memory; give each its own"
        )
    return [*map(unwrapped, policies)]


def _adapt(
    policy: Any,
    model: Model,
    agent: int,
    encoding: Encoding,
    deterministic: bool,
    native: bool,
    stated_observation: str | None,
    effort: float,
) -> Agent:
    """Adapt one agent's policy. `stated_observation` is None unless the user named a kind."""
    action_count = len(model.actions[agent])
    if isinstance(policy, NativeController) and policy.fingerprint == model.fingerprint:
        policy = policy.inner
    if isinstance(policy, Policy):
        if policy.horizon < encoding.horizon:
            raise DecPomdpError(
                f"the policy of {model.agents[agent]} ends after {policy.horizon} steps, so "
                f"horizon {encoding.horizon} is too long"
            )
        graph = fit(policy, model).graphs[agent]
        memory = policy.settings.get("history")
        made_greedy = deterministic and not graph.deterministic
        graph = likeliest(graph) if deterministic else graph
        if isinstance(model, TableModel) and model.trials:
            # Held-out trials bring observations that the policy has not foreseen.
            graph = within_masks(model, agent, graph)
        history = memory if type(memory) is int else None
        return GraphAgent(graph, action_count, policy.horizon, history, made_greedy)
    if isinstance(policy, VectorPolicy):
        return BeliefAgent(policy)
    if isinstance(policy, str) and policy == RANDOM:
        return GraphAgent(random_graph_of(model, agent), action_count, history=0)
    if from_sb3 := is_sb3(policy):
        policy = sb3.batch_policy_of(
            policy, model, agent, encoding, native, stated_observation, effort
        )
    if isinstance(policy, TrainedTeam):
        policy = policy.batch_policy(model, agent, encoding.horizon)
    if isinstance(policy, FiniteMemory | Recurrent):
        policy = batch_policy_of(policy, model.spaces, agent, encoding.horizon)
    if isinstance(policy, BatchPolicy):
        return FunctionAgent(
            policy, model, agent, encoding.horizon, deterministic, native and from_sb3
        )
    if not isinstance(policy, Controller) and not callable(policy):
        raise DecPomdpError(
            f'the policy of {model.agents[agent]} must be a Policy, "random", a callable, a '
            "controller with reset() and act(), a FiniteMemory, a Recurrent or a "
            f"Stable-Baselines3 model, not {policy!r:.80}"
        )
    controller = policy if isinstance(policy, Controller) else _CallableController(policy)
    if native and not isinstance(policy, GraphController):
        controller = IndexController(controller, model, agent)
    is_deterministic = deterministic or (
        isinstance(policy, GraphController) and policy.graph.deterministic
    )
    return ControllerAgent(controller, agent, encoding, effort, is_deterministic)


class _CallableController:
    def __init__(self, function: Callable[[Any], int]) -> None:
        self.function = function

    def reset(self) -> None:
        getattr(self.function, "reset", lambda: None)()

    def act(self, observation: Any) -> int:
        return self.function(observation)


class _OneHotController:
    """Turns index observations into one-hot vectors for an inner controller."""

    def __init__(self, inner: Controller, window: Window) -> None:
        self.inner, self.window = inner, window
        self.action = NO_ACTION

    def reset(self) -> None:
        self.inner.reset()
        self.action = NO_ACTION

    def act(self, observation: Any) -> int:
        if self.action < 0:
            self.window.begin(observation)
        else:
            self.window.push(self.action, observation)
        self.action = self.inner.act(self.window.vectors()[0])
        return self.action
