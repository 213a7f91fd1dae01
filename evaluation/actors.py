"""Every kind of policy that users hand in, as one actor for each agent."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from decpomdp.core.errors import DecPomdpError, flag, unknown
from decpomdp.core.limits import check_horizon
from decpomdp.core.options import keyword_defaults
from decpomdp.envs.encoding import Encoding
from decpomdp.envs.models.model import Model
from decpomdp.evaluation import automata, sb3
from decpomdp.evaluation.automata import Automaton
from decpomdp.evaluation.reactive import FiniteMemory, Reactive, ReactiveController
from decpomdp.policies.controller import Controller
from decpomdp.policies.policy import GraphController, Policy, fit

RANDOM = "random"


class Actor(NamedTuple):
    controller: Callable[[np.random.Generator], Controller]
    automaton: Callable[[], Automaton | None]  # None where there is none, or it is too large
    memory: int | None = None  # in observations, if it is known to be limited


class Lineup(NamedTuple):
    actors: list[Actor]
    encoding: Encoding

    def automata(self) -> list[Automaton] | None:
        found = []
        for actor in self.actors:
            if (automaton := actor.automaton()) is None:
                return None
            found.append(automaton)
        return found

    def controllers(self, rng: np.random.Generator) -> dict[str, Controller]:
        agents = self.encoding.names.agents
        return {
            name: actor.controller(rng) for name, actor in zip(agents, self.actors, strict=True)
        }

    def memory(self) -> int | None:
        known = [actor.memory for actor in self.actors if actor.memory is not None]
        return max(known) if len(known) == len(self.actors) else None


def lineup(
    model: Model,
    policy: Any,
    horizon: int | None,
    *,
    deterministic: bool = False,
    observation: str = "index",
    history: int = 1,
    own_actions: bool = False,
    **others: Any,
) -> Lineup:
    """See evaluate for what a policy and the options can be."""
    for option in others:
        raise unknown("option", option, keyword_defaults(lineup))
    flag("deterministic", deterministic)
    if isinstance(policy, Policy):
        policy = fit(policy, model)
        if horizon is not None and check_horizon(horizon) > policy.horizon:
            raise DecPomdpError(
                f"this policy ends after {policy.horizon} steps, so horizon {horizon} is too long"
            )
        horizon = horizon or policy.horizon
    if horizon is None:
        raise DecPomdpError("this kind of policy has no horizon of its own, so one must be given")
    encoding = Encoding(model.names, check_horizon(horizon), observation, history, own_actions)
    parts = enumerate(_by_agent(policy, model))
    return Lineup(
        [_actor(own, model, agent, encoding, deterministic) for agent, own in parts], encoding
    )


def is_shared(policy: Any) -> bool:
    """Whether this one object can serve every agent."""
    return isinstance(policy, Policy | FiniteMemory | str) or sb3.is_sb3(policy)


def _by_agent(policy: Any, model: Model) -> list[Any]:
    if is_shared(policy):
        return [policy] * len(model.agents)
    if isinstance(policy, Mapping) and set(policy) == set(model.agents):
        parts = [policy[name] for name in model.agents]
    elif isinstance(policy, Sequence) and len(policy) == len(model.agents):
        parts = list(policy)
    else:
        raise DecPomdpError(
            f'expected a Policy, "random", a Stable-Baselines3 model, or a dict with a policy '
            f"for each of {list(model.agents)}, not {policy!r:.80}"
        )
    with_memory = [id(own) for own in parts if hasattr(own, "reset")]
    if len(set(with_memory)) < len(with_memory):
        raise DecPomdpError(
            "two agents share one controller, and so their memory; give each its own"
        )
    return parts


def _actor(own: Any, model: Model, agent: int, encoding: Encoding, deterministic: bool) -> Actor:
    actions, observations = len(model.actions[agent]), len(model.observations[agent])
    if isinstance(own, Policy):
        policy = fit(own, model)
        if policy.horizon < encoding.horizon:
            raise DecPomdpError(
                f"the policy of {model.agents[agent]} ends after {policy.horizon} steps"
            )
        memory = policy.settings.get("history")
        walk = partial(automata.from_policy, policy, agent)
        return Actor(
            lambda _: GraphController(policy, agent), walk, memory if type(memory) is int else None
        )
    if isinstance(own, str) and own == RANDOM:
        return Actor(partial(_Random, actions), partial(automata.uniform, actions, observations), 0)
    if sb3.is_sb3(own):
        own = sb3.finite_memory(own, encoding, agent)
    if isinstance(own, FiniteMemory):
        reactive = Reactive(own, model, agent, encoding.horizon, deterministic)
        return Actor(partial(ReactiveController, reactive), reactive.automaton, own.history)
    if not isinstance(own, Controller) and not callable(own):
        raise DecPomdpError(
            f'the policy of {model.agents[agent]} must be a Policy, "random", a callable, a '
            "controller with reset() and act(), a FiniteMemory or a Stable-Baselines3 model, "
            f"not {own!r:.80}"
        )
    controller = own if isinstance(own, Controller) else _Function(own)

    def unroll() -> Automaton | None:
        from decpomdp.evaluation.unrolling import unrolled

        known = deterministic or isinstance(own, GraphController)
        return unrolled(controller, model, agent, encoding) if known else None

    return Actor(lambda _: controller, unroll)


class _Function:
    def __init__(self, function: Callable[[Any], int]) -> None:
        self.function = function

    def reset(self) -> None:
        getattr(self.function, "reset", lambda: None)()

    def act(self, observation: Any) -> int:
        return self.function(observation)


class _Random:
    def __init__(self, actions: int, rng: np.random.Generator) -> None:
        self.actions, self.rng = actions, rng

    def reset(self) -> None:
        pass

    def act(self, observation: Any) -> int:
        return int(self.rng.random() * self.actions)
