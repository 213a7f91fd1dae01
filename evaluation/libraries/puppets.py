"""Scripted episodes through a user's wrappers, which leave the wrappers as they were.

The envs of ours inside a Stable-Baselines3 vector env are made to show what a script says. The
wrappers stay in place, since they may hold functions that refer to each other. Only their
attributes are traded for copies meanwhile.
"""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from decpomdp.core.arrays import Ints
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.interfaces.episode import Episode
from decpomdp.envs.interfaces.gym import AgentEnv
from decpomdp.envs.interfaces.parallel import TeamEnv
from decpomdp.envs.wrappers import layers_of

# What keeps a wrapper from learning, and from writing to its log.
STILL = {"training": False, "_update_running_mean": False, "results_writer": None}


class Script(NamedTuple):
    """One agent's history. The action at a step is the one taken before its symbol came."""

    seen: Ints  # [step], up to the horizon and with it
    done: Ints


class Sight(NamedTuple):
    """What a learner is handed at one step."""

    observation: Any  # an array, or a dict of them
    mask: Any  # None, unless it asks for masks
    unwrapped: Any  # what the env of ours gave

    def key(self) -> bytes:
        given = self.observation
        parts = [*(given.values() if isinstance(given, dict) else [given]), self.mask]
        return b"".join(np.asarray(own).tobytes() for own in parts if own is not None)


class Stage:
    """A vector env, seen from one agent. `rows` is empty if no env of ours can be reached in it."""

    def __init__(self, env: Any, agent: int) -> None:
        self.env, self.layers = env, layers_of(env)
        leaves = [own for own in self.layers if isinstance(own, TeamEnv | AgentEnv)]
        self.episodes = [own.episode for own in leaves]
        self.seats = [
            (own.episode, seat)
            for own in leaves
            for seat in (
                [own.agent] if isinstance(own, AgentEnv) else range(len(own.possible_agents))
            )
        ]
        seats = (
            [seat for _, seat in self.seats]
            if len(self.seats) == getattr(env, "num_envs", 0)
            else []
        )
        self.seat = agent if agent in seats or not seats else seats[0]  # the one it was trained in
        self.rows = [row for row, seat in enumerate(seats) if seat == self.seat]

    @property
    def episode(self) -> Episode:
        return self.seats[self.rows[0]][0]

    def play(
        self, scripts: list[Script], masked: bool, rng: np.random.Generator
    ) -> list[list[Sight]]:
        """[script][step]. All that a script leaves open is drawn anew each time."""
        sights = list[list[Sight]]()
        with self._borrowed():
            for begin in range(0, len(scripts), len(self.rows)):
                sights += self._play(scripts[begin : begin + len(self.rows)], masked, rng)
        return sights

    def _play(
        self, scripts: list[Script], masked: bool, rng: np.random.Generator
    ) -> list[list[Sight]]:
        steps = len(scripts[0].seen) - 1
        puppets = {id(own): _Puppet(own, steps, rng) for own in self.episodes}
        cast = [puppets[id(self.seats[row][0])] for row in self.rows[: len(scripts)]]
        for puppet, script in zip(cast, scripts, strict=True):
            puppet.scripts[self.seat] = script
        given, sights = self.env.reset(), [list[Sight]() for _ in scripts]
        for step in range(1, steps + 1):
            masks = self.env.env_method("action_masks") if masked else [None] * len(self.seats)
            for own, row, puppet in zip(sights, self.rows, cast, strict=False):
                inner = puppet.episode.observations()[self.seat]
                own.append(Sight(_row(given, row), copy.copy(masks[row]), inner))
            actions = [puppets[id(own)].scripts[seat].done[step] for own, seat in self.seats]
            given, _, ended, _ = self.env.step(np.array(actions))
            if step < steps and np.any(ended):
                raise DecPomdpError(f"end each episode after {step} steps, before the horizon")
            for row, puppet in zip(self.rows, cast, strict=False):
                if [own[self.seat] for own in puppet.taken[step - 1 :]] != [actions[row]]:
                    raise DecPomdpError("change or repeat its actions")
        return sights

    @contextlib.contextmanager
    def _borrowed(self) -> Iterator[None]:
        things = [*self.layers, *self.episodes]
        originals = [vars(own) for own in things]
        shared = [*things, *(own.model for own in self.episodes)]
        shared += [own.teammates for own in self.layers if isinstance(own, AgentEnv)]
        memo = {id(own): own for own in shared}
        try:
            for thing, attributes in zip(things, originals, strict=True):
                stand_in = {key: _copied(own, memo) for key, own in attributes.items()}
                stand_in |= {key: STILL[key] for key in STILL.keys() & stand_in.keys()}
                if isinstance(thing, AgentEnv):
                    stand_in["teammates"] = dict.fromkeys(thing.teammates, _Extra())
                object.__setattr__(thing, "__dict__", stand_in)
            yield
        finally:
            for thing, attributes in zip(things, originals, strict=True):
                object.__setattr__(thing, "__dict__", attributes)


def random_script(
    episode: Episode, agent: int, steps: int, rng: np.random.Generator, seen: Ints | None = None
) -> Script:
    """With allowed actions. If the symbols are given, only the actions are drawn."""
    names, simulator = episode.model.spaces, episode.model.simulator
    if seen is None:
        seen = rng.integers(names.observation_counts[agent], size=steps + 1)
        first = simulator.first_observations(simulator.first_states(1, rng), rng)
        seen[0] = first[agent][0] if first else names.observation_counts[agent]
    allowed = True if episode.masks is None else episode.masks[agent][seen[:-1]]
    done = (rng.random((steps, names.action_counts[agent])) * allowed).argmax(axis=1)
    return Script(seen, np.append(-1, done))


class _Puppet:
    """Takes over an episode. States and rewards are noise, to find a wrapper that shows them."""

    def __init__(self, episode: Episode, steps: int, rng: np.random.Generator) -> None:
        self.episode, self.rng, self.taken = episode, rng, list[Any]()
        team = range(len(episode.action_spaces))
        self.scripts = [random_script(episode, agent, steps, rng) for agent in team]
        vars(episode).update(reset=self.reset, step=self.step, render_mode=None, rng=rng)

    def reset(self, seed: int | None = None) -> None:
        Episode.reset(self.episode)
        self._show(0)
        for window in self.episode.windows:
            window.begin(self.episode.seen[window.agent])

    def step(self, actions: Any) -> None:
        episode = self.episode
        self.taken.append(tuple(map(int, actions)))
        episode.time = min(len(self.taken), len(self.scripts[0].seen) - 1)
        episode.actions = tuple(int(own.done[episode.time]) for own in self.scripts)
        episode.reward = self.rng.normal()
        episode.total += episode.reward
        self._show(episode.time)
        for window in episode.windows if len(self.taken) == episode.time else ():
            window.push(episode.actions[window.agent], episode.seen[window.agent])

    def _show(self, step: int) -> None:
        self.episode.seen = tuple(own.seen[step] for own in self.scripts)
        self.episode.state = self.rng.integers(self.episode.model.simulator.state_size)


class _Extra:
    """In a teammate's place."""

    def reset(self) -> None:
        pass

    def act(self, observation: Any) -> int:
        return 0


def _copied(value: Any, memo: dict[int, Any]) -> Any:
    try:
        return copy.deepcopy(value, memo)
    except Exception:  # such as an open file
        return value


def _row(batch: Any, row: int) -> Any:
    if isinstance(batch, dict):
        return {key: np.copy(own[row]) for key, own in batch.items()}
    return np.copy(batch[row])
