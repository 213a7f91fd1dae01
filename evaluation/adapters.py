"""Every kind of policy that users hand in, as a controller and a machine for each agent."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from decpomdp.core.errors import DecPomdpError, flag, positive_number, unknown
from decpomdp.core.limits import check_any_horizon
from decpomdp.core.options import keyword_defaults
from decpomdp.envs.encoding import KINDS, Encoding, Window
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.tabular import TableModel
from decpomdp.evaluation.agents.declared import FiniteMemory, Recurrent, Rule, Trained, rule_of
from decpomdp.evaluation.agents.reactive import Reactive, ReactiveController
from decpomdp.evaluation.agents.replayed import Replayed
from decpomdp.evaluation.agents.unrolling import graph_of, window_graph_of
from decpomdp.evaluation.libraries import sb3
from decpomdp.evaluation.libraries.sb3_model import is_sb3
from decpomdp.evaluation.outside import is_original
from decpomdp.planners.values.agents import GraphMachine, Machine, NoExactValue
from decpomdp.planners.values.cutting import EXACT, cut_of
from decpomdp.planners.values.masks import check_allowed, random_graph_of, within_masks
from decpomdp.policies.controller import Controller, GraphController
from decpomdp.policies.graph import Graph, likeliest
from decpomdp.policies.native import IndexController, NativeController, native_team
from decpomdp.policies.policy import Policy, fit, unwrapped

RANDOM, NATIVE = "random", "native"


class Adapter(NamedTuple):
    controller: Callable[[np.random.Generator], Controller]
    machine: Machine | None  # None if it may draw at random, and does not say how
    memory: int | None = None  # in observations, if it is known to be limited
    native: bool = False  # whether it takes the observations of the model's own rules or env
    made_greedy: bool = False  # whether it is the likeliest actions of a stochastic Policy


class Team(NamedTuple):
    adapters: list[Adapter]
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
    def endless(self) -> bool:
        """Whether the horizon is infinite, and each agent has a graph for all of it."""
        return self.tabulated and self.horizon == math.inf

    def machines(self) -> list[Machine]:
        for name, adapter in zip(self.model.agents, self.adapters, strict=True):
            if adapter.machine is None:
                raise NoExactValue(
                    f"the policy of {name} may draw at random. If it does not, pass "
                    "deterministic=True; if it does, give its probabilities as a FiniteMemory or "
                    "a Recurrent"
                )
        return [adapter.machine for adapter in self.adapters if adapter.machine]

    def batched(self) -> list[Machine] | None:
        """The machines, if all of them take batches in their stride."""
        quick = all(isinstance(own.machine, Reactive | GraphMachine) for own in self.adapters)
        return self.machines() if quick else None

    def players(self, rng: np.random.Generator | None) -> list[Machine] | None:
        """The batched machines for episodes. With `rng`, a library's agent draws its own
        actions."""
        team = self.batched()
        return team and [each.player(rng) if isinstance(each, Reactive) else each for each in team]

    def reactives(self) -> list[Reactive]:
        return [each.machine for each in self.adapters if isinstance(each.machine, Reactive)]

    @property
    def tabulated(self) -> bool:
        """Whether it came as graphs, so that no code of the user's is part of it."""
        return all(isinstance(adapter.machine, GraphMachine) for adapter in self.adapters)

    @property
    def native(self) -> bool:
        return any(adapter.native for adapter in self.adapters)

    @property
    def made_greedy(self) -> bool:
        """Whether `deterministic` has changed it, as far as it has been asked for its actions."""
        return any(adapter.made_greedy for adapter in self.adapters) or any(
            reactive.findings.made_greedy for reactive in self.reactives()
        )

    def graphs(self, steps: int | None = None) -> list[Graph]:
        """For the first so many steps at least. Raises NoExactValue."""
        team = enumerate(self.machines())
        found = [self._graph(agent, own, steps) for agent, own in team]
        check_allowed(self.model, found, steps or (math.inf if self.endless else self.steps))
        return found

    def _graph(self, agent: int, machine: Machine, steps: int | None) -> Graph:
        if isinstance(machine, GraphMachine):
            return machine.graph
        steps = steps or self.steps
        if isinstance(machine, Reactive) and not machine.rule.memory:
            return window_graph_of(machine, steps, self.effort)
        return graph_of(machine, self.model, agent, steps, self.effort)

    def controllers(self, rng: np.random.Generator) -> dict[str, Controller]:
        team = zip(self.encoding.names.agents, self.adapters, strict=True)
        return {name: adapter.controller(rng) for name, adapter in team}

    def native_controllers(self, rng: np.random.Generator) -> list[Controller]:
        """For the env that the model was explored from."""
        team = [*self.controllers(rng).values()]
        for window in self.encoding.windows():
            team[window.agent] = _OneHot(team[window.agent], window)
        pairs = zip(team, native_team(team, self.model).values(), strict=True)
        return [own.inner if isinstance(own, IndexController) else native for own, native in pairs]

    def memory(self) -> int | None:
        known = [adapter.memory for adapter in self.adapters if adapter.memory is not None]
        return max(known) if len(known) == len(self.adapters) else None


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
    if observation not in (*KINDS, NATIVE):
        raise unknown("kind of observation", observation, (*KINDS, NATIVE))
    native, steps = observation == NATIVE, check_any_horizon(horizon, model.horizon)
    encoding = Encoding(
        model.spaces, steps, "index" if native else observation, history, own_actions
    )
    greedy = [deterministic and not (keep_probabilities and is_shared(own)) for own in parts]
    adapters = [
        _adapt(own, model, agent, encoding, greedy[agent], native, stated, effort)
        for agent, own in enumerate(parts)
    ]
    return Team(adapters, encoding, model, effort)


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
) -> Adapter:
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
        adapter = _of_graph(graph, actions, own.horizon, memory if type(memory) is int else None)
        return adapter._replace(made_greedy=made_greedy)
    if isinstance(own, str) and own == RANDOM:
        return _of_graph(random_graph_of(model, agent), actions, math.inf, 0)
    if from_sb3 := is_sb3(own):
        own = sb3.rule_of(own, model, agent, encoding, native, stated, effort)
    if isinstance(own, Trained):
        own = own.rule(model, agent, encoding.horizon)
    if isinstance(own, FiniteMemory | Recurrent):
        own = rule_of(own, model.spaces, agent, encoding.horizon)
    if isinstance(own, Rule):
        reactive = Reactive(own, model, agent, encoding.horizon, deterministic)
        memory = None if own.memory else own.history
        return Adapter(partial(ReactiveController, reactive), reactive, memory, native and from_sb3)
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
    machine = Replayed(controller, agent, encoding, effort) if sure else None
    return Adapter(lambda _: controller, machine, native=isinstance(controller, IndexController))


def _of_graph(graph: Graph, actions: int, horizon: float, memory: int | None) -> Adapter:
    return Adapter(partial(GraphController, graph, horizon), GraphMachine(graph, actions), memory)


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
