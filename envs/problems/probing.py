"""Finds out what unknown wrappers do to a decpomdp env, by playing every outcome through a copy.

The wrappers' rewards become the model's if each outcome always gets the same one. The wrappers may
put observations into another form, as long as these tell an agent no more and no less than before.
Any other change is refused.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.builders.exploring.snapshots import Snapshot, global_generators_kept
from decpomdp.envs.drivers import TimeStep, driver_of
from decpomdp.envs.models.conditions import first_symbols
from decpomdp.envs.models.names import split
from decpomdp.envs.models.tabular import TableModel
from decpomdp.envs.models.values import text_of
from decpomdp.envs.wrappers import layers_of

MAX_PROBED_OUTCOMES = 200_000  # so many take some seconds
MIN_RANDOM_STEPS = 6000  # in all the random episodes together
MIN_RANDOM_EPISODES = 4
MAX_EPISODE_LENGTH = 60_000
MAX_WRAPPER_MEMORY = 4  # the steps that a wrapper's observation may depend on
REWARD_TOLERANCE = 1e-6  # relative, as some wrappers pass rewards on as float32

EpisodeStart = tuple[int, Sequence[int]]  # a state, and each agent's symbol in it


def probed_model(env: Any) -> TableModel:
    """Return the model of a wrapped env, with the rewards that the wrappers give.

    The message of a refusal says what the wrappers do. The caller puts their name before it.
    """
    model = layers_of(env)[-1].model
    if not isinstance(model, TableModel) or len(model.table.reward) > MAX_PROBED_OUTCOMES:
        raise DecPomdpError(
            "may change the problem, whose outcomes are too many to try, or factored"
        )
    try:
        with global_generators_kept():
            rewards = _WrapperProbe(Snapshot(env).copy(), model).rewards()
    except DecPomdpError:
        raise
    except Exception as error:  # whatever a user's wrapper raises
        raise DecPomdpError(f"failed in a trial episode ({error!r})") from error
    if np.allclose(rewards, model.table.reward, rtol=REWARD_TOLERANCE, atol=0):
        return model
    if model.estimated:
        raise DecPomdpError("changes the rewards of an estimated model")
    parts = model.names, model.start, model.table._replace(reward=rewards), model.discount
    wrapped = TableModel(*parts, model.scene, model.conditions, model.native)
    return wrapped.changed(name=f"{model.name or 'model'}, wrapped", horizon=model.horizon)


class _WrapperProbe:
    """Plays chosen outcomes through a wrapped env, and checks what the wrappers make of them.

    It replaces the simulator of the innermost env, so that it decides where each episode begins
    and which outcome each step has. That spoils the env, so it must be given a copy.
    """

    def __init__(self, env: Any, model: TableModel) -> None:
        self.model = model
        self.table = model.table
        self.rng = np.random.default_rng(0)
        self.driver = driver_of(env, "mean", in_rounds=True)
        self.layers = layers_of(env)
        self.episode = self.layers[-1].episode
        for layer in self.layers:
            if "results_writer" in vars(layer):
                layer.results_writer = None  # a Monitor's copy must not write to the user's log

        simulator = copy.copy(model.simulator)
        vars(simulator).update(
            first_states=lambda *_: np.array([self._start[0]]),
            first_observations=lambda *_: [[symbol] for symbol in self._start[1]],
            step_one=self._forced_step,
        )
        self.episode.model = copy.copy(model)
        vars(self.episode.model).update(simulator=simulator)
        vars(self.episode).update(rng=self.rng, render_mode=None)
        self.episode.action_spaces = copy.deepcopy(self.episode.action_spaces)

        self._row_of = self.table.rows()  # [outcome]
        self._symbols_of = model.names.observation_parts()  # [joint observation, agent]
        # [joint action, state] whether the state is not terminal and allows the joint action
        self._playable = model.conditions.live_rows(model.names).reshape(-1, len(model.states))
        self._rewards = np.full(len(self._row_of), np.nan)  # [outcome], NaN until it is played
        # The outcome that the next step must have, and the actions that must arrive for it.
        self._pending: tuple[int, tuple[int, ...]] | None = None
        self._symbol_by_shown: dict[tuple[int, str], int] = {}  # by agent and shown observation
        self._shown_by_history: dict[tuple[Any, ...], str] = {}  # by agent, time and recent steps

    def rewards(self) -> Floats:
        """Return what the wrappers pay for each outcome. Unreachable ones keep their reward."""
        names, conditions = self.model.names, self.model.conditions
        states, symbols, _ = first_symbols(names, self.model.start, conditions.opening)
        non_terminal = conditions.non_terminal(names)
        starts: list[EpisodeStart] = [
            (state, first)
            for state, first in zip(states.tolist(), symbols.tolist(), strict=True)
            if non_terminal[state]
        ]
        self._play_random_episodes(starts)
        self._play_every_outcome(starts)
        return np.where(np.isnan(self._rewards), self.table.reward, self._rewards)

    def _play_random_episodes(self, starts: list[EpisodeStart]) -> None:
        """Play whole episodes, which reveal wrappers that depend on the time or the past."""
        steps = episodes = 0
        while starts and (steps < MIN_RANDOM_STEPS or episodes < MIN_RANDOM_EPISODES):
            self._reset(starts[self.rng.integers(len(starts))])
            joint_action = None
            while self.episode.running and self.episode.time < MAX_EPISODE_LENGTH:
                allowed = np.flatnonzero(self._playable[:, self.episode.state])
                # Every other episode repeats one joint action for as long as that is allowed.
                if episodes % 2 or joint_action not in allowed:
                    joint_action = self.rng.choice(allowed)
                self._step(self.rng.choice(self._outcomes(joint_action, self.episode.state)))
            steps += self.episode.time
            episodes += 1

    def _play_every_outcome(self, starts: list[EpisodeStart]) -> None:
        """Play each reachable outcome once, as the first step of an episode."""
        frontier = [*dict(starts).items()]  # one start for each state
        reached = {state for state, _ in frontier}
        while frontier:
            state, symbols = frontier.pop()
            for joint_action in np.flatnonzero(self._playable[:, state]):
                for outcome in self._outcomes(joint_action, state):
                    self._reset((state, symbols))
                    self._step(outcome)
                    next_state = int(self.table.next_state[outcome])
                    if next_state not in reached:
                        reached.add(next_state)
                        next_symbols = self._symbols_of[self.table.observation[outcome]]
                        frontier.append((next_state, next_symbols))

    def _outcomes(self, joint_action: Any, state: int) -> range:
        row = joint_action * len(self.model.states) + state
        return range(self.table.first[row], self.table.first[row + 1])

    def _reset(self, start: EpisodeStart) -> None:
        self._start = start
        self._recent_steps: list[list[Any]] = []  # [step][agent] its observation and action
        # SuperSuit's reset expects that all rewards have been paid out, as at an episode's end.
        zero_rewards = dict.fromkeys(self.driver.agents, 0)
        for layer in self.layers:
            vars(layer).get("_cumulative_rewards", {}).update(zero_rewards)
        self._check_observations(self.driver.reset(None))

    def _step(self, outcome: int) -> None:
        """Step the wrapped env so that this outcome occurs, and record its reward."""
        joint_action = self._row_of[outcome] // len(self.model.states)
        actions = tuple(split(joint_action, self.model.spaces.action_counts))
        self._pending = outcome, actions
        time = self.episode.time
        moment = self.driver.step(actions)
        if self._pending is not None:
            raise DecPomdpError("changes, drops or repeats actions")
        an_agent_left = not moment.over and () in moment.allowed
        if moment.over == self.episode.running or an_agent_left or self.episode.time != time + 1:
            raise DecPomdpError("changes when episodes end")
        earlier_reward = self._rewards[outcome]
        self._rewards[outcome] = moment.reward
        if not math.isnan(earlier_reward) and not math.isclose(
            earlier_reward, moment.reward, rel_tol=REWARD_TOLERANCE, abs_tol=1e-12
        ):
            raise DecPomdpError("gives rewards that depend on the time, the past or chance")
        if not moment.over:
            self._check_observations(moment)

    def _forced_step(self, state: int, actions: tuple[int, ...], rng: object) -> tuple[Any, ...]:
        """Stand in for the simulator's step_one, and return the pending outcome."""
        pending, self._pending = self._pending, None
        if pending is None or pending[1] != actions:
            raise DecPomdpError("changes, drops or repeats actions")
        outcome = pending[0]
        symbols = tuple(map(np.int64, self._symbols_of[self.table.observation[outcome]]))
        return int(self.table.next_state[outcome]), symbols, float(self.table.reward[outcome])

    def _check_observations(self, moment: TimeStep) -> None:
        """Check that the wrappers show each agent no less and no more than it observes.

        What they show must determine the agent's symbol, and follow from its recent history.
        """
        episode = self.episode
        masks = episode.action_masks_for(episode.seen)
        unwrapped = episode.observations()
        latest_step = [*zip(map(text_of, unwrapped), episode.actions or episode.seen, strict=True)]
        self._recent_steps = [*self._recent_steps, latest_step][-MAX_WRAPPER_MEMORY:]
        for agent, shown in enumerate(map(text_of, moment.observations)):
            symbol = episode.seen[agent]
            if self._symbol_by_shown.setdefault((agent, shown), symbol) != symbol:
                raise DecPomdpError("hides from an agent what it observes")
            history = (agent, episode.time, *(step[agent] for step in self._recent_steps))
            if self._shown_by_history.setdefault(history, shown) != shown:
                raise DecPomdpError(
                    "adds noise to observations, or shows an agent more than it observes"
                )
            allowed = moment.allowed[agent]
            if allowed is not None and len(allowed) < masks[agent].sum():
                raise DecPomdpError("forbids actions")
        if any(map(_is_relabelled, moment.observations, unwrapped)):
            raise DecPomdpError("changes the values of observations, which a policy would misread")


def _is_relabelled(shown: Any, unwrapped: Any) -> bool:
    """Whether a wrapper's observation has the size of the unwrapped one, but other numbers."""
    if not isinstance(shown, int | float | np.number | np.ndarray):
        return False
    same_size = np.size(shown) == np.size(unwrapped)
    return same_size and not np.array_equal(np.ravel(shown), np.ravel(unwrapped))
