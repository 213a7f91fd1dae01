"""One interface to PettingZoo and Gymnasium envs, in which the whole team acts at every step."""

import contextlib
import copy
import itertools
import math
from collections.abc import Sequence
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
from decpomdp.envs.wrappers import time_limit_of

SEED_LIMIT = 2**31  # any env takes a seed below this

Allowed = tuple[int, ...] | None  # an agent's actions by index: None for all, and () if it waits


class TimeStep(NamedTuple):
    """The result of a reset or a step."""

    observations: list[Any]  # [agent] NOTHING for one that does not act next
    allowed: tuple[Allowed, ...]  # [agent]
    reward: float  # the team's
    truncated: bool = False  # whether the episode was cut short for some agent

    @property
    def over(self) -> bool:
        return all(actions == () for actions in self.allowed)


class Driver:
    """Steps an env. `step` takes an action for each agent, and ignores those of waiting ones."""

    turns = False  # whether a step is one agent's move

    def __init__(
        self, env: Any, agents: Sequence[Any], action_spaces: Sequence[Any], team_reward: str
    ) -> None:
        self.env = env
        self.agents = tuple(agents)
        self.spaces = tuple(action_spaces)
        self.share = 1 / len(agents) if team_reward == "mean" else 1.0
        self.acting: dict[Any, Any] = {}  # the agents that act next, with their observations

    def reset(self, seed: int | None) -> TimeStep:
        raise NotImplementedError

    def step(self, actions: Sequence[Any]) -> TimeStep:
        raise NotImplementedError

    def actions(self) -> tuple[tuple[Any, ...], ...]:
        """List each agent's actions, as the env takes them."""
        return tuple(map(_actions_in, self.agents, self.spaces))

    def check_horizon(self, horizon: float) -> None:
        """Refuse a horizon that the env is known to cut short."""

    def _result(
        self, acting: dict[Any, Any], infos: Any, reward: float = 0.0, truncated: bool = False
    ) -> TimeStep:
        """Note who acts next, and read their masks from their observations or their infos."""
        self.acting = acting
        allowed: list[Allowed] = []
        for agent, space in zip(self.agents, self.spaces, strict=True):
            mask = _mask_in(acting.get(agent), infos.get(agent))
            allowed.append(_allowed_by_mask(mask, agent, space) if agent in acting else ())
        observations = [acting.get(agent, NOTHING) for agent in self.agents]
        return TimeStep(observations, tuple(allowed), reward, truncated)

    def _team_reward(self, rewards: Any) -> float:
        numbers = [*map(_checked_reward, rewards)]
        if self.share < 1 and len(numbers) == len(self.agents) and min(numbers) == max(numbers):
            return numbers[0]  # the mean of equal rewards, without rounding
        return self.share * sum(numbers)


class ParallelDriver(Driver):
    """Steps a PettingZoo parallel env."""

    def reset(self, seed: int | None) -> TimeStep:
        observations, infos = _checked_tuple(self.env.reset(seed=seed), "reset", 2)
        return self._result({agent: observations[agent] for agent in self.env.agents}, infos or {})

    def step(self, actions: Sequence[Any]) -> TimeStep:
        pairs = zip(self.agents, actions, strict=True)
        result = self.env.step({agent: action for agent, action in pairs if agent in self.acting})
        observations, rewards, terminated, truncated, infos = _checked_tuple(result, "step", 5)
        acting = {
            agent: observations[agent]
            for agent in self.env.agents
            if not (terminated.get(agent) or truncated.get(agent))
        }
        cut_short = any(truncated.values()) and not all(terminated.values())
        return self._result(acting, infos or {}, self._team_reward(rewards.values()), cut_short)


class GymnasiumDriver(Driver):
    """Steps a Gymnasium env with a Tuple of actions. A scalar reward is the team's as it stands."""

    def reset(self, seed: int | None) -> TimeStep:
        observations, info = _checked_tuple(self.env.reset(seed=seed), "reset", 2)
        return self._result_of(observations, info, 0.0)

    def step(self, actions: Sequence[Any]) -> TimeStep:
        result = self.env.step(self._action_of(actions))
        observations, reward, terminated, truncated, info = _checked_tuple(result, "step", 5)
        total = self._reward_of(reward)
        if np.logical_or(terminated, truncated).all():
            return self._result({}, {}, total, not np.all(terminated))
        return self._result_of(observations, info, total)

    def _action_of(self, actions: Sequence[Any]) -> Any:
        return tuple(actions)

    def _reward_of(self, reward: Any) -> float:
        return self._team_reward(reward) if np.size(reward) > 1 else _checked_reward(reward)

    def _result_of(self, observations: Any, info: Any, reward: float) -> TimeStep:
        if not isinstance(observations, Sequence | np.ndarray) or len(observations) != len(
            self.agents
        ):
            raise DecPomdpError(
                f"the env must give each agent an observation, not {observations!r:.80}. Its Tuple "
                f"of actions stands for {len(self.agents)} agents. If one agent takes them all, "
                "make them a MultiDiscrete with gymnasium.wrappers.TransformAction"
            )
        masks = zip(self.agents, self._masks(info), strict=False)
        infos = {agent: {"action_mask": mask} for agent, mask in masks}
        return self._result(dict(zip(self.agents, observations, strict=True)), infos, reward)

    def _masks(self, info: Any) -> Any:
        """Find the agents' masks in the info, or where EPyMARL or sb3-contrib would ask."""
        if (masks := _mask_in(info)) is not None:
            return masks
        if self.env.has_wrapper_attr("get_avail_actions"):
            return self.env.get_wrapper_attr("get_avail_actions")()
        if self.env.has_wrapper_attr("action_masks"):
            ends = np.cumsum([np.sum(_part_sizes(space)) for space in self.spaces])
            return np.split(np.hstack(self.env.get_wrapper_attr("action_masks")()), ends[:-1])
        return ()


class SingleAgentDriver(GymnasiumDriver):
    """Steps an ordinary Gymnasium env, whose whole observation is that of its one agent."""

    def check_horizon(self, horizon: float) -> None:
        if (limit := time_limit_of(self.env)) < horizon < math.inf:
            raise DecPomdpError(
                f"the env's TimeLimit cuts its episodes after {limit} steps, but the horizon is "
                f"{horizon}. Use a horizon of at most {limit}, or make the env with "
                f"max_episode_steps={horizon}"
            )

    def _action_of(self, actions: Sequence[Any]) -> Any:
        return actions[0]

    def _reward_of(self, reward: Any) -> float:
        return _checked_reward(reward)

    def _result_of(self, observations: Any, info: Any, reward: float) -> TimeStep:
        return super()._result_of((observations,), info, reward)

    def _masks(self, info: Any) -> Any:
        mask = super()._masks(info)
        return [mask] if len(mask) else ()


class TurnDriver(Driver):
    """Steps an AEC env, one agent's move at a time.

    An agent's rewards are those that last() gives it, on its dead step too. Each counts at the move
    after which the env holds it ready, so that none is lost where an episode is cut short.
    """

    turns = True

    def reset(self, seed: int | None) -> TimeStep:
        self.env.reset(seed=seed)
        self.given: dict[Any, list[float]] = {}  # by last(), since the rewards were last counted
        self.ready: dict[Any, float] = {}  # what the env then held for each agent
        self.terminated = True  # until an agent leaves that was only truncated
        self._take_dead_steps()
        return self._observe(0.0)

    def step(self, actions: Sequence[Any]) -> TimeStep:
        self._move(actions)
        return self._observe(self._new_rewards())

    def _move(self, actions: Sequence[Any]) -> None:
        self._step_env(actions[self.agents.index(self.env.agent_selection)])
        self._take_dead_steps()

    def _step_env(self, action: Any) -> None:
        self.given.setdefault(self.env.agent_selection, []).append(self._last_reward())
        self.env.step(action)

    def _last_reward(self) -> float:
        return _checked_reward(self.env.last(observe=False)[1])

    def _new_rewards(self) -> float:
        """Return the team's reward since the last call.

        What the env held ready for an agent and then never gave is taken back.
        """
        env, before, given = self.env, self.ready, self.given
        self.ready = {
            agent: _checked_reward(env._cumulative_rewards[agent]) for agent in env.agents
        }
        if env.agents:
            self.ready[env.agent_selection] = self._last_reward()
        self.given = {}
        return self._team_reward(
            math.fsum([*given.get(agent, ()), self.ready.get(agent, 0), -before.get(agent, 0)])
            for agent in self.agents
        )

    def _take_dead_steps(self) -> None:
        """Call step(None) for the agents whose episode is over, which may pay the others."""
        env, gone = self.env, set()
        while env.agents and self._is_done(agent := env.agent_selection):
            if agent in gone:
                raise DecPomdpError(
                    f"{agent} is done, and is still in env.agents after step(None). Let the env's "
                    "step call _was_dead_step for such an agent"
                )
            gone.add(agent)
            self.terminated &= bool(env.terminations[agent])
            self._step_env(None)

    def _is_done(self, agent: Any) -> bool:
        return bool(self.env.terminations[agent] or self.env.truncations[agent])

    def _live_agents(self) -> list[Any]:
        return [agent for agent in self.env.agents if not self._is_done(agent)]

    def _observe(self, reward: float) -> TimeStep:
        live = self._live_agents()
        acting = [self.env.agent_selection] if live and self.turns else live
        copied: Any = copy.deepcopy if len(acting) > 1 else copy.copy  # they may share a buffer
        observations = {agent: copied(self.env.observe(agent)) for agent in acting}
        return self._result(observations, self.env.infos, reward, not self.terminated)


class RoundDriver(TurnDriver):
    """Steps an AEC env whose agents in fact move at once, a round of moves at a time."""

    turns = False

    def step(self, actions: Sequence[Any]) -> TimeStep:
        yet_to_move = {agent: text_of(observation) for agent, observation in self.acting.items()}
        while yet_to_move.keys() & self._live_agents():
            agent = self.env.agent_selection
            if yet_to_move.pop(agent, None) != text_of(self.env.observe(agent)):
                raise DecPomdpError(
                    f"the env's metadata say is_parallelizable, but {agent} moves twice in a round "
                    "or sees the others' moves. Use its parallel env; or set that to False, and a "
                    "step will be one move"
                )
            self._move(actions)
        return self._observe(self._new_rewards())


def driver_of(env: Any, team_reward: str, in_rounds: bool = False) -> Driver:
    """Make an env's driver. An AEC env goes in rounds if its metadata or `in_rounds` say so.

    A Gymnasium env is a team's if its actions are a Tuple. Its observations do not decide that.
    """
    if isinstance(env, gymnasium.Env) and isinstance(env.action_space, spaces.Tuple):
        action_spaces = env.action_space.spaces
        return GymnasiumDriver(env, numbered_agents(len(action_spaces)), action_spaces, team_reward)
    if isinstance(env, gymnasium.Env):
        return SingleAgentDriver(env, numbered_agents(1), [env.action_space], team_reward)
    if not getattr(env, "possible_agents", None):
        raise DecPomdpError(
            "expected a PettingZoo parallel or AEC env, or a Gymnasium env that is no vector env, "
            f"not {env!r:.80}"
        )
    kind: type[Driver] = ParallelDriver
    if isinstance(env, AECEnv):
        parallel = in_rounds or getattr(env, "metadata", {}).get("is_parallelizable")
        kind = RoundDriver if parallel else TurnDriver
    agents = env.possible_agents
    return kind(env, agents, [*map(env.action_space, agents)], team_reward)


def _checked_tuple(result: Any, method: str, count: int) -> Any:
    if not isinstance(result, tuple) or len(result) != count:
        raise DecPomdpError(f"the env's {method}() must return {count} things, not {result!r:.80}")
    return result


def _checked_reward(reward: Any) -> float:
    if type(reward) is float and math.isfinite(reward):  # the usual case, at a tenth of the cost
        return reward
    with contextlib.suppress(TypeError, ValueError):
        if math.isfinite(number := float(np.asarray(reward).item())):
            return number
    raise DecPomdpError(f"the env gave the reward {reward!r:.80}, which is not one finite number")


def _part_sizes(space: Any) -> list[int]:
    return [int(space.n)] if isinstance(space, spaces.Discrete) else [*space.nvec.ravel().tolist()]


def _actions_in(agent: Any, space: Any) -> tuple[Any, ...]:
    if not isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        raise DecPomdpError(
            f"{agent} acts in {space!s:.80}, which is not Discrete or MultiDiscrete"
        )
    limits.check_size("joint actions", math.prod(_part_sizes(space)), limits.JOINT_CHOICES)
    if isinstance(space, spaces.Discrete):
        return tuple(range(space.start, space.start + space.n))
    combinations = itertools.product(*map(range, _part_sizes(space)))
    return tuple(
        space.start + np.array(parts, space.dtype).reshape(space.shape) for parts in combinations
    )


def _mask_in(*places: Any) -> Any:
    for place in places:
        if hasattr(place, "keys") and (mask := place.get("action_mask")) is not None:
            return mask
    return None


def _allowed_by_mask(mask: Any, agent: Any, space: Any) -> Allowed:
    """Read a mask. One that allows nothing leaves the first action, since the env needs one."""
    if mask is None:
        return None
    if (allowed := combined_mask(mask, _part_sizes(space))) is None:
        raise DecPomdpError(f"the action mask of {agent}, {mask!r:.80}, does not fit {space}")
    return None if allowed.all() else tuple(allowed.nonzero()[0].tolist()) or (0,)
