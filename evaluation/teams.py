"""Every kind of policy that users hand in, as a Team with an Agent in each place."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from decpomdp.core.errors import DecPomdpError, flag, positive_number, unknown
from decpomdp.core.limits import check_any_horizon
from decpomdp.core.options import keyword_defaults
from decpomdp.envs.encoding import OBSERVATION_KINDS, Encoding, Window
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.tabular import TableModel
from decpomdp.envs.problems.unwrapping import ModelEnv, innermost
from decpomdp.evaluation.agents.controllers import ControllerAgent
from decpomdp.evaluation.agents.declared import FiniteMemory, Recurrent, Rule, Trained, rule_of
from decpomdp.evaluation.agents.functions import FunctionAgent
from decpomdp.evaluation.agents.unrolling import graph_of, window_graph_of
from decpomdp.evaluation.libraries import sb3
from decpomdp.evaluation.libraries.sb3_model import is_sb3
from decpomdp.planners.values.agents import Agent, GraphAgent
from decpomdp.planners.values.cutting import EXACT, cut_of
from decpomdp.planners.values.masks import check_allowed, random_graph_of, within_masks
from decpomdp.policies.controller import Controller, GraphController
from decpomdp.policies.graph import Graph, likeliest
from decpomdp.policies.native import IndexController, NativeController, native_team
from decpomdp.policies.policy import Policy, fit, unwrapped

RANDOM, NATIVE = "random", "native"


class Team(NamedTuple):
    agents: list[Agent]
    encoding: Encoding
    model: Model
    effort: float

    @property
    def horizon(self) -> float:
        return self.encoding.horizon

    @property
    def steps(self) -> int:
        """The horizon, or as much of an infinite one as matters."""
        return cut_of(self.model, EXACT).steps if self.horizon == math.inf else int(self.horizon)

    @property
    def tabulated(self) -> bool:
        """Whether it came as graphs, so that no code of the user's is part of it."""
        return all(isinstance(agent, GraphAgent) for agent in self.agents)

    @property
    def runs_for_ever(self) -> bool:
        """Whether the horizon is infinite, and each agent has a graph for all of it."""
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
        graphs = [self._graph(place, steps) for place in range(len(self.agents))]
        check_allowed(self.model, graphs, steps or (math.inf if self.runs_for_ever else self.steps))
        return graphs

    def _graph(self, place: int, steps: int | None) -> Graph:
        agent = self.agents[place]
        if isinstance(agent, GraphAgent):
            return agent.graph
        if isinstance(agent, FunctionAgent) and not agent.recurrent:
            return window_graph_of(agent, steps or self.steps, self.effort)
        return graph_of(agent, self.model, place, steps or self.steps, self.effort)

    def controllers(self, rng: np.random.Generator) -> list[Controller]:
        return [agent.controller(rng) for agent in self.agents]

    def native_controllers(self, rng: np.random.Generator) -> list[Controller]:
        """For the env that the model was explored from."""
        team = self.controllers(rng)
        for window in self.encoding.windows():
            team[window.agent] = _OneHot(team[window.agent], window)
        pairs = zip(team, native_team(team, self.model).values(), strict=True)
        return [own.inner if isinstance(own, IndexController) else native for own, native in pairs]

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
    **others: Any,
) -> Team:
    """See evaluate for what a policy and the options can be."""
    for option in others:
        raise unknown("option", option, keyword_defaults(team_of))
    flag("deterministic", deterministic)
    effort = positive_number("effort", effort)
    policy = unwrapped(policy)
    if isinstance(policy, str | os.PathLike) and os.path.isfile(policy) and policy != RANDOM:
        policy = Policy.load(policy)
    parts = _by_agent(fit(policy, model) if isinstance(policy, Policy) else policy, model)
    horizon = _own_horizon(parts, model) if horizon is None else horizon
    stated = observation
    if observation is None:  # in a user's env, a learner gets what that env gives
        observation = NATIVE if is_original(env, model) else "index"
    if observation not in (*OBSERVATION_KINDS, NATIVE):
        raise unknown("kind of observation", observation, (*OBSERVATION_KINDS, NATIVE))
    native, steps = observation == NATIVE, check_any_horizon(horizon, model.horizon)
    encoding = Encoding(
        model.spaces, steps, "index" if native else observation, history, own_actions
    )
    greedy = [deterministic and not (keep_probabilities and is_shared(own)) for own in parts]
    agents = [
        _adapt(own, model, agent, encoding, greedy[agent], native, stated, effort)
        for agent, own in enumerate(parts)
    ]
    return Team(agents, encoding, model, effort)


def is_original(env: Any, model: Model) -> bool:
    """Whether it speaks the model's native values, as our own envs of that model do not."""
    if env is None or isinstance(env, bool) or not model.native_values.explored:
        return False
    ours = [inner.model for inner in innermost(env) if isinstance(inner, ModelEnv)]
    return all(getattr(other, "fingerprint", None) != model.fingerprint for other in ours)


def _own_horizon(parts: list[Any], model: Model) -> float:
    known = [own.horizon for own in parts if isinstance(own, Policy | Trained)]
    if min(known, default=math.inf) == math.inf and model.horizon:
        return model.horizon
    if not known:
        raise DecPomdpError("this kind of policy has no horizon of its own, so one must be given")
    return min(known)


def is_shared(policy: Any) -> bool:
    """Whether this one object can serve every agent."""
    kinds = Policy | FiniteMemory | Recurrent | Trained | str
    return isinstance(unwrapped(policy), kinds) or is_sb3(policy)


def _by_agent(policy: Any, model: Model) -> list[Any]:
    if is_shared(policy):
        return [policy] * len(model.agents)
    if isinstance(policy, Mapping) and sorted(map(str, policy)) == sorted(model.agents):
        by_name = {str(name): own for name, own in policy.items()}  # an env may number its agents
        parts = [by_name[name] for name in model.agents]
    elif isinstance(policy, Sequence) and len(policy) == len(model.agents):
        parts = list(policy)
    else:
        raise DecPomdpError(
            f'expected a Policy, "random", a FiniteMemory, a Recurrent, a Stable-Baselines3 model, '
            f"or a dict with a policy for each of {list(model.agents)}, not {policy!r:.80}"
        )
    with_memory = [id(own) for own in parts if hasattr(own, "reset")]
    if len(set(with_memory)) < len(with_memory):
        raise DecPomdpError(
            "two agents share one controller, and so their memory; give each its own"
        )
    return [*map(unwrapped, parts)]


def _adapt(
    own: Any,
    model: Model,
    agent: int,
    encoding: Encoding,
    deterministic: bool,
    native: bool,
    stated: str | None,
    effort: float,
) -> Agent:
    """`stated` is the kind of observation, if the caller has named one."""
    actions = len(model.actions[agent])
    if isinstance(own, NativeController) and own.fingerprint == model.fingerprint:
        own = own.inner
    if isinstance(own, Policy):
        if own.horizon < encoding.horizon:
            raise DecPomdpError(
                f"the policy of {model.agents[agent]} ends after {own.horizon} steps, so horizon "
                f"{encoding.horizon} is too long"
            )
        graph, memory = fit(own, model).graphs[agent], own.settings.get("history")
        made_greedy = deterministic and not graph.deterministic
        graph = likeliest(graph) if deterministic else graph
        if (
            isinstance(model, TableModel) and model.trials
        ):  # held-out trials bring what the policy has not foreseen
            graph = within_masks(model, agent, graph)
        history = memory if type(memory) is int else None
        return GraphAgent(graph, actions, own.horizon, history, made_greedy)
    if isinstance(own, str) and own == RANDOM:
        return GraphAgent(random_graph_of(model, agent), actions, history=0)
    if from_sb3 := is_sb3(own):
        own = sb3.rule_of(own, model, agent, encoding, native, stated, effort)
    if isinstance(own, Trained):
        own = own.rule(model, agent, encoding.horizon)
    if isinstance(own, FiniteMemory | Recurrent):
        own = rule_of(own, model.spaces, agent, encoding.horizon)
    if isinstance(own, Rule):
        return FunctionAgent(
            own, model, agent, encoding.horizon, deterministic, native and from_sb3
        )
    if not isinstance(own, Controller) and not callable(own):
        raise DecPomdpError(
            f'the policy of {model.agents[agent]} must be a Policy, "random", a callable, a '
            "controller with reset() and act(), a FiniteMemory, a Recurrent or a "
            f"Stable-Baselines3 model, not {own!r:.80}"
        )
    controller = own if isinstance(own, Controller) else _Function(own)
    if native and not isinstance(own, GraphController):
        controller = IndexController(controller, model, agent)
    sure = deterministic or (isinstance(own, GraphController) and own.graph.deterministic)
    return ControllerAgent(controller, agent, encoding, effort, sure)


class _Function:
    def __init__(self, function: Callable[[Any], int]) -> None:
        self.function = function

    def reset(self) -> None:
        getattr(self.function, "reset", lambda: None)()

    def act(self, observation: Any) -> int:
        return self.function(observation)


class _OneHot:
    """Takes indices, for a controller that takes one-hot vectors."""

    def __init__(self, inner: Controller, window: Window) -> None:
        self.inner, self.window, self.action = inner, window, -1

    def reset(self) -> None:
        self.inner.reset()
        self.action = -1

    def act(self, observation: Any) -> int:
        if self.action < 0:
            self.window.begin(observation)
        else:
            self.window.push(self.action, observation)
        self.action = self.inner.act(self.window.vectors()[0])
        return self.action
