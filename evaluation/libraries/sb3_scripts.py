"""Plays scripted episodes through a user's wrappers, and leaves the wrappers as they were.

Our envs inside a Stable-Baselines3 vector env are made to show what a script says. The wrappers
stay in place, since they may hold functions that refer to each other. Only their attributes are
swapped for copies meanwhile.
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

# These keep a wrapper from learning, and from writing to its log.
FROZEN_FLAGS = {"training": False, "_update_running_mean": False, "results_writer": None}


class HistoryScript(NamedTuple):
    """One agent's history. The action at a step is the one taken before its symbol came."""

    symbols: Ints  # [step], from 0 to the horizon
    actions: Ints


class LearnerInput(NamedTuple):
    """What a learner is handed at one step."""

    observation: Any  # an array, or a dict of them
    mask: Any  # None, unless it asks for masks
    unwrapped: Any  # what our env gave

    def key(self) -> bytes:
        given = self.observation
        parts = [*(given.values() if isinstance(given, dict) else [given]), self.mask]
        return b"".join(np.asarray(part).tobytes() for part in parts if part is not None)


class ScriptedEnv:
    """A vector env that plays one agent's scripts. `rows` is empty if it holds no env of ours."""

    def __init__(self, env: Any, agent: int) -> None:
        self.env = env
        self.layers = layers_of(env)
        leaves = [layer for layer in self.layers if isinstance(layer, TeamEnv | AgentEnv)]
        self.episodes = [leaf.episode for leaf in leaves]
        self.slots = [  # the episode and the agent in each row of the vector env
            (leaf.episode, index)
            for leaf in leaves
            for index in (
                [leaf.agent] if isinstance(leaf, AgentEnv) else range(len(leaf.possible_agents))
            )
        ]
        is_complete = len(self.slots) == getattr(env, "num_envs", 0)
        agents = [index for _, index in self.slots] if is_complete else []
        self.env_agent = agent if agent in agents or not agents else agents[0]  # as in training
        self.rows = [row for row, index in enumerate(agents) if index == self.env_agent]

    @property
    def episode(self) -> Episode:
        return self.slots[self.rows[0]][0]

    def play(
        self, scripts: list[HistoryScript], masked: bool, rng: np.random.Generator
    ) -> list[list[LearnerInput]]:
        """The learner's inputs as [script][step]. What a script leaves open is drawn anew."""
        inputs = list[list[LearnerInput]]()
        with self._on_copies():
            for begin in range(0, len(scripts), len(self.rows)):
                inputs += self._play_batch(scripts[begin : begin + len(self.rows)], masked, rng)
        return inputs

    def _play_batch(
        self, scripts: list[HistoryScript], masked: bool, rng: np.random.Generator
    ) -> list[list[LearnerInput]]:
        steps = len(scripts[0].symbols) - 1
        agent = self.env_agent
        by_id = {id(episode): _ScriptedEpisode(episode, steps, rng) for episode in self.episodes}
        in_use = [by_id[id(self.slots[row][0])] for row in self.rows[: len(scripts)]]
        for scripted, script in zip(in_use, scripts, strict=True):
            scripted.scripts[agent] = script
        batch = self.env.reset()
        inputs = [list[LearnerInput]() for _ in scripts]
        for step in range(1, steps + 1):
            masks = self.env.env_method("action_masks") if masked else [None] * len(self.slots)
            for so_far, row, scripted in zip(inputs, self.rows, in_use, strict=False):
                unwrapped = scripted.episode.observations()[agent]
                so_far.append(LearnerInput(_row(batch, row), copy.copy(masks[row]), unwrapped))
            actions = [by_id[id(episode)].scripts[i].actions[step] for episode, i in self.slots]
            batch, _, ended, _ = self.env.step(np.array(actions))
            # The caller puts "... has wrappers that" before these messages.
            if step < steps and np.any(ended):
                raise DecPomdpError(f"end each episode after {step} steps, before the horizon")
            for row, scripted in zip(self.rows, in_use, strict=False):
                if [joint[agent] for joint in scripted.taken[step - 1 :]] != [actions[row]]:
                    raise DecPomdpError("change or repeat its actions")
        return inputs

    @contextlib.contextmanager
    def _on_copies(self) -> Iterator[None]:
        """Swap the attributes of every layer and episode for copies, and then swap them back."""
        holders = [*self.layers, *self.episodes]
        originals = [vars(holder) for holder in holders]
        uncopied = [*holders, *(episode.model for episode in self.episodes)]
        uncopied += [layer.teammates for layer in self.layers if isinstance(layer, AgentEnv)]
        memo = {id(item): item for item in uncopied}
        try:
            for holder, attributes in zip(holders, originals, strict=True):
                copies = {key: _copied(value, memo) for key, value in attributes.items()}
                copies |= {key: FROZEN_FLAGS[key] for key in FROZEN_FLAGS.keys() & copies.keys()}
                if isinstance(holder, AgentEnv):
                    copies["teammates"] = dict.fromkeys(holder.teammates, _IdleTeammate())
                object.__setattr__(holder, "__dict__", copies)
            yield
        finally:
            for holder, attributes in zip(holders, originals, strict=True):
                object.__setattr__(holder, "__dict__", attributes)


def random_script(
    episode: Episode, agent: int, steps: int, rng: np.random.Generator, symbols: Ints | None = None
) -> HistoryScript:
    """A random history with allowed actions. If `symbols` are given, only actions are drawn."""
    names, simulator = episode.model.spaces, episode.model.simulator
    if symbols is None:
        symbols = rng.integers(names.observation_counts[agent], size=steps + 1)
        first = simulator.first_observations(simulator.first_states(1, rng), rng)
        symbols[0] = first[agent][0] if first else names.observation_counts[agent]
    allowed = True if episode.masks is None else episode.masks[agent][symbols[:-1]]
    actions = (rng.random((steps, names.action_counts[agent])) * allowed).argmax(axis=1)
    return HistoryScript(symbols, np.append(-1, actions))


class _ScriptedEpisode:
    """Takes over an episode. States and rewards are noise, to find a wrapper that shows them."""

    def __init__(self, episode: Episode, steps: int, rng: np.random.Generator) -> None:
        self.episode, self.rng = episode, rng
        self.taken = list[Any]()  # the joint actions that came through the wrappers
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
        episode.time = min(len(self.taken), len(self.scripts[0].symbols) - 1)
        episode.actions = tuple(int(script.actions[episode.time]) for script in self.scripts)
        episode.reward = self.rng.normal()
        episode.total += episode.reward
        self._show(episode.time)
        for window in episode.windows if len(self.taken) == episode.time else ():
            window.push(episode.actions[window.agent], episode.seen[window.agent])

    def _show(self, step: int) -> None:
        self.episode.seen = tuple(script.symbols[step] for script in self.scripts)
        self.episode.state = self.rng.integers(self.episode.model.simulator.state_size)


class _IdleTeammate:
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
        return {key: np.copy(part[row]) for key, part in batch.items()}
    return np.copy(batch[row])
