"""A user's env of any kind, stepped as a team: every agent hands in an action at every step."""

import contextlib
import copy
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium import spaces
from pettingzoo import AECEnv

from decpomdp.core import limits
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.names import numbered_agents
from decpomdp.envs.models.native import NOTHING, combined_mask
from decpomdp.envs.models.values import text_of

SEEDS = 2**31  # any env takes a seed below this
Allowed = tuple[int, ...] | None  # an agent's actions by index: None for all, and () if it waits


class Moment(NamedTuple):
    """What a reset or a step leads to."""

    observations: list[Any]  # [agent] NOTHING for one that does not act next
    allowed: tuple[Allowed, ...]  # [agent]
    reward: float  # the team's
    truncated: bool = False  # whether the episode was cut short for some agent

    @property
    def over(self) -> bool:
        return all(own == () for own in self.allowed)


class Driver:
    """`step` takes the env's own actions, and passes over those of agents that do not act."""

    turns = False  # whether a step is one agent's move

    def __init__(
        self, env: Any, agents: Sequence[Any], own: Sequence[Any], team_reward: str
    ) -> None:
        self.env, self.agents, self.spaces = env, tuple(agents), tuple(own)
        self.share = 1 / len(agents) if team_reward == "mean" else 1.0
        self.acting: dict[Any, Any] = {}  # each one's observation

    def reset(self, seed: int | None) -> Moment:
        raise NotImplementedError

    def step(self, actions: Sequence[Any]) -> Moment:
        raise NotImplementedError

    def actions(self) -> tuple[tuple[Any, ...], ...]:
        return tuple(map(_actions_in, self.agents, self.spaces))

    def _moment(
        self, acting: dict[Any, Any], infos: Any, reward: float = 0.0, truncated: bool = False
    ) -> Moment:
        """A mask may stand in an observation or in an info."""
        self.acting, allowed = acting, list[Allowed]()
        for agent, space in zip(self.agents, self.spaces, strict=True):
            mask = _mask_in(acting.get(agent), infos.get(agent))
            allowed.append(_allowed(mask, agent, space) if agent in acting else ())
        seen = [acting.get(agent, NOTHING) for agent in self.agents]
        return Moment(seen, (*allowed,), reward, truncated)

    def _team_reward(self, rewards: Any) -> float:
        own = [*map(_number, rewards)]
        shared = self.share < 1 and len(own) == len(self.agents) and min(own) == max(own)
        return own[0] if shared else self.share * sum(own)  # the first needs no rounding


class Parallel(Driver):
    def reset(self, seed: int | None) -> Moment:
        observations, infos = _parts(self.env.reset(seed=seed), "reset", 2)
        return self._moment({agent: observations[agent] for agent in self.env.agents}, infos or {})

    def step(self, actions: Sequence[Any]) -> Moment:
        chosen = {a: own for a, own in zip(self.agents, actions, strict=True) if a in self.acting}
        seen, rewards, terminated, truncated, infos = _parts(self.env.step(chosen), "step", 5)
        live = [a for a in self.env.agents if not (terminated.get(a) or truncated.get(a))]
        reward = self._team_reward(rewards.values())
        cut = any(truncated.values()) and not all(terminated.values())
        return self._moment({agent: seen[agent] for agent in live}, infos or {}, reward, cut)


class Joint(Driver):
    """A Gymnasium env. A scalar reward is the team's as it stands."""

    def reset(self, seed: int | None) -> Moment:
        seen, info = _parts(self.env.reset(seed=seed), "reset", 2)
        return self._seen(seen, info, 0.0)

    def step(self, actions: Sequence[Any]) -> Moment:
        seen, reward, terminated, truncated, info = _parts(self.env.step((*actions,)), "step", 5)
        total = self._team_reward(reward) if np.size(reward) > 1 else _number(reward)
        if np.logical_or(terminated, truncated).all():
            return self._moment({}, {}, total, not np.all(terminated))
        return self._seen(seen, info, total)

    def _seen(self, seen: Any, info: Any, reward: float) -> Moment:
        if not isinstance(seen, Sequence | np.ndarray) or len(seen) != len(self.agents):
            raise DecPomdpError(f"the env must give each agent an observation, not {seen!r:.80}")
        infos = {
            a: {"action_mask": own} for a, own in zip(self.agents, self._masks(info), strict=False)
        }
        return self._moment(dict(zip(self.agents, seen, strict=True)), infos, reward)

    def _masks(self, info: Any) -> Any:
        """In the info, or where EPyMARL or sb3-contrib would ask for them."""
        if (masks := _mask_in(info)) is not None:
            return masks
        if self.env.has_wrapper_attr("get_avail_actions"):
            return self.env.get_wrapper_attr("get_avail_actions")()
        if self.env.has_wrapper_attr("action_masks"):
            ends = np.cumsum([np.sum(_sizes(space)) for space in self.spaces])
            return np.split(np.hstack(self.env.get_wrapper_attr("action_masks")()), ends[:-1])
        return ()


class Turns(Driver):
    """An AEC env, move by move.

    An agent's rewards are those that last() gives it, on its dead step too. Each counts at the move
    after which the env holds it ready, so that none is lost where an episode is cut.
    """

    turns = True

    def reset(self, seed: int | None) -> Moment:
        self.env.reset(seed=seed)
        self.given: dict[Any, list[float]] = {}  # by last(), since the rewards were last counted
        self.ready: dict[Any, float] = {}  # what the env then held for each agent
        self.terminated = True  # until an agent leaves that was only truncated
        self._dead_steps()
        return self._next(0.0)

    def step(self, actions: Sequence[Any]) -> Moment:
        self._move(actions)
        return self._next(self._new_rewards())

    def _move(self, actions: Sequence[Any]) -> None:
        self._hand_in(actions[self.agents.index(self.env.agent_selection)])
        self._dead_steps()

    def _hand_in(self, action: Any) -> None:
        self.given.setdefault(self.env.agent_selection, []).append(self._last_reward())
        self.env.step(action)

    def _last_reward(self) -> float:
        return _number(self.env.last(observe=False)[1])

    def _new_rewards(self) -> float:
        """What was held ready for an agent and never given is taken back."""
        env, before, given = self.env, self.ready, self.given
        self.ready = {agent: _number(env._cumulative_rewards[agent]) for agent in env.agents}
        self.ready |= {env.agent_selection: self._last_reward()} if env.agents else {}
        self.given = {}
        return self._team_reward(
            math.fsum([*given.get(agent, ()), self.ready.get(agent, 0), -before.get(agent, 0)])
            for agent in self.agents
        )

    def _dead_steps(self) -> None:
        """Agents whose episode is over take their leave, which may pay the others."""
        env, gone = self.env, set()
        while env.agents and self._is_done(agent := env.agent_selection):
            if agent in gone:
                raise DecPomdpError(
                    f"{agent} is done, and is still in env.agents after step(None). Let the env's "
                    "step call _was_dead_step for such an agent"
                )
            gone.add(agent)
            self.terminated &= bool(env.terminations[agent])
            self._hand_in(None)

    def _is_done(self, agent: Any) -> bool:
        return bool(self.env.terminations[agent] or self.env.truncations[agent])

    def _live(self) -> list[Any]:
        return [agent for agent in self.env.agents if not self._is_done(agent)]

    def _next(self, reward: float) -> Moment:
        live = self._live()
        acting = [self.env.agent_selection] if live and self.turns else live
        kept: Any = copy.deepcopy if len(acting) > 1 else copy.copy  # one buffer may serve all
        seen = {agent: kept(self.env.observe(agent)) for agent in acting}
        return self._moment(seen, self.env.infos, reward, not self.terminated)


class Rounds(Turns):
    """An AEC env that says it is parallel at heart, round by round."""

    turns = False

    def step(self, actions: Sequence[Any]) -> Moment:
        due = {agent: text_of(seen) for agent, seen in self.acting.items()}
        while due.keys() & self._live():
            agent = self.env.agent_selection
            if due.pop(agent, None) != text_of(self.env.observe(agent)):
                raise DecPomdpError(
                    f"the env's metadata say is_parallelizable, but {agent} moves twice in a round "
                    "or sees the others' moves. Use its parallel env; or set that to False, and a "
                    "step will be one move"
                )
            self._move(actions)
        return self._next(self._new_rewards())


def driver_of(env: Any, team_reward: str, in_rounds: bool = False) -> Driver:
    """An AEC env goes round by round if its metadata or `in_rounds` say so."""
    if isinstance(env, gymnasium.Env) and isinstance(env.action_space, spaces.Tuple):
        own = env.action_space.spaces
        return Joint(env, numbered_agents(len(own)), own, team_reward)
    if isinstance(env, gymnasium.Env) or not getattr(env, "possible_agents", None):
        raise DecPomdpError(
            "expected a PettingZoo parallel or AEC env, or a Gymnasium env whose spaces are Tuples "
            f"with a part for each agent, not {env!r:.80}"
        )
    kind: type[Driver] = Parallel
    if isinstance(env, AECEnv):
        parallel = in_rounds or getattr(env, "metadata", {}).get("is_parallelizable")
        kind = Rounds if parallel else Turns
    return kind(
        env, env.possible_agents, [*map(env.action_space, env.possible_agents)], team_reward
    )


def _parts(result: Any, method: str, count: int) -> Any:
    if not isinstance(result, tuple) or len(result) != count:
        raise DecPomdpError(f"the env's {method}() must return {count} things, not {result!r:.80}")
    return result


def _number(reward: Any) -> float:
    with contextlib.suppress(TypeError, ValueError):
        if math.isfinite(number := float(np.asarray(reward).item())):
            return number
    raise DecPomdpError(f"the env gave the reward {reward!r:.80}, which is not one finite number")


def _sizes(space: Any) -> list[int]:
    return [int(space.n)] if isinstance(space, spaces.Discrete) else [*space.nvec.ravel().tolist()]


def _actions_in(agent: Any, space: Any) -> tuple[Any, ...]:
    if not isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        raise DecPomdpError(
            f"{agent} acts in {space!s:.80}, which is not Discrete or MultiDiscrete"
        )
    limits.check_size("joint actions", math.prod(_sizes(space)), limits.JOINT_CHOICES)
    if isinstance(space, spaces.Discrete):
        return tuple(range(space.start, space.start + space.n))
    combinations = itertools.product(*map(range, _sizes(space)))
    return tuple(
        space.start + np.array(own, space.dtype).reshape(space.shape) for own in combinations
    )


def _mask_in(*places: Any) -> Any:
    found = (own.get("action_mask") for own in places if isinstance(own, Mapping))
    return next((mask for mask in found if mask is not None), None)


def _allowed(mask: Any, agent: Any, space: Any) -> Allowed:
    """A mask that allows nothing leaves the first action, since the env must be given one."""
    if mask is None:
        return None
    if (allowed := combined_mask(mask, _sizes(space))) is None:
        raise DecPomdpError(f"the action mask of {agent}, {mask!r:.80}, does not fit {space}")
    return None if allowed.all() else tuple(allowed.nonzero()[0].tolist()) or (0,)
