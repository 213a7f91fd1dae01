"""What unknown wrappers make of one of our envs, found by playing every outcome through a copy.

Their rewards become the model's if each outcome always gets the same one. They may put observations
into another form, as long as those tell an agent no more and no less than before.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.builders.exploring.snapshots import Snapshot, global_generators_kept
from decpomdp.envs.drivers import Moment, driver_of
from decpomdp.envs.models.conditions import first_symbols
from decpomdp.envs.models.names import split
from decpomdp.envs.models.tabular import TableModel
from decpomdp.envs.models.values import text_of
from decpomdp.envs.wrappers import layers_of

MOST_OUTCOMES = 200_000  # which take some seconds
# Whole episodes show what depends on the time or the past.
STEPS, FEWEST_EPISODES = 6000, 4
WINDOW = 4  # steps that a wrapper's observation may hold
SAME_REWARD = 1e-6  # a share: some wrappers hand rewards on as float32


def probed(env: Any) -> TableModel:
    """A refusal's message says what the wrappers do."""
    model = layers_of(env)[-1].model
    if not isinstance(model, TableModel) or len(model.table.reward) > MOST_OUTCOMES:
        raise DecPomdpError(
            "may change the problem, whose outcomes are too many to try, or factored"
        )
    try:
        with global_generators_kept():
            rewards = _Probe(Snapshot(env).copy(), model).rewards()
    except DecPomdpError:
        raise
    except Exception as error:  # whatever a user's wrapper raises
        raise DecPomdpError(f"failed in a trial episode ({error!r})") from error
    if np.allclose(rewards, model.table.reward, SAME_REWARD, 0):
        return model
    if model.estimated:
        raise DecPomdpError("changes the rewards of an estimated model")
    parts = model.names, model.start, model.table._replace(reward=rewards), model.discount
    wrapped = TableModel(*parts, model.scene, model.conditions, model.native)
    return wrapped.changed(name=f"{model.name or 'model'}, wrapped", horizon=model.horizon)


class _Probe:
    """It takes the place of the simulator, so that it decides where episodes begin and go."""

    def __init__(self, env: Any, model: TableModel) -> None:
        self.model, self.table, self.rng = model, model.table, np.random.default_rng(0)
        self.driver, self.layers = driver_of(env, "mean", in_rounds=True), layers_of(env)
        self.episode = self.layers[-1].episode
        for layer in self.layers:
            if "results_writer" in vars(layer):
                layer.results_writer = None  # the log of the original
        simulator, self.episode.model = copy.copy(model.simulator), copy.copy(model)
        vars(simulator).update(
            first_states=lambda *_: np.array([self._begin[0]]),
            first_observations=lambda *_: [[symbol] for symbol in self._begin[1]],
            step_one=self._step_one,
        )
        vars(self.episode.model).update(simulator=simulator)
        vars(self.episode).update(rng=self.rng, render_mode=None)
        self.episode.action_spaces = copy.deepcopy(self.episode.action_spaces)
        self._rows, self._parts = self.table.rows(), model.names.observation_parts()
        self._going_on = model.conditions.going_on(model.names)
        self._live = model.conditions.live_rows(model.names).reshape(-1, len(model.states))
        self._rewards = np.full(len(self._rows), np.nan)
        self._due: tuple[int, tuple[int, ...]] | None = None  # the next outcome and its actions
        self._symbol_of: dict[tuple[int, str], int] = {}  # by agent and what the wrappers show
        self._shown: dict[tuple[Any, ...], str] = {}  # by agent, step and window

    def rewards(self) -> Any:
        """[outcome] what the wrappers pay. Those that no episode can reach stay as they are."""
        states, symbols, _ = first_symbols(
            self.model.names, self.model.start, self.model.conditions.opening
        )
        starts = [
            begin
            for begin in zip(states.tolist(), symbols.tolist(), strict=True)
            if self._going_on[begin[0]]
        ]
        steps = episodes = 0
        while starts and (steps < STEPS or episodes < FEWEST_EPISODES):
            self._reset(starts[self.rng.integers(len(starts))])
            joint = None
            while self.episode.running and self.episode.time < 10 * STEPS:
                allowed = np.flatnonzero(self._live[:, self.episode.state])
                if episodes % 2 or joint not in allowed:  # every other one keeps to its action
                    joint = self.rng.choice(allowed)
                self._step(self.rng.choice(self._outcomes(joint, self.episode.state)))
            steps, episodes = steps + self.episode.time, episodes + 1
        waiting = [*dict(starts).items()]
        met = {state for state, _ in waiting}
        while waiting:
            state, seen = waiting.pop()
            for joint in np.flatnonzero(self._live[:, state]):
                for outcome in self._outcomes(joint, state):
                    self._reset((state, seen))
                    self._step(outcome)
                    if (following := int(self.table.next_state[outcome])) not in met:
                        met.add(following)
                        waiting.append((following, self._parts[self.table.observation[outcome]]))
        return np.where(np.isnan(self._rewards), self.table.reward, self._rewards)

    def _outcomes(self, joint: Any, state: int) -> range:
        row = joint * len(self.model.states) + state
        return range(self.table.first[row], self.table.first[row + 1])

    def _reset(self, begin: tuple[int, Sequence[int]]) -> None:
        self._begin, self._past = begin, list[list[Any]]()
        unpaid = dict.fromkeys(self.driver.agents, 0)
        for layer in self.layers:  # as at an episode's end; SuperSuit's reset relies on that
            vars(layer).get("_cumulative_rewards", {}).update(unpaid)
        self._look(self.driver.reset(None))

    def _step(self, outcome: int) -> None:
        joint = self._rows[outcome] // len(self.model.states)
        self._due = outcome, tuple(split(joint, self.model.spaces.action_counts))
        time = self.episode.time
        moment = self.driver.step(self._due[1])
        if self._due is not None:
            raise DecPomdpError("changes, drops or repeats actions")
        left_early = not moment.over and () in moment.allowed
        if moment.over == self.episode.running or left_early or self.episode.time != time + 1:
            raise DecPomdpError("changes when episodes end")
        before, self._rewards[outcome] = self._rewards[outcome], moment.reward
        if not math.isnan(before) and not math.isclose(
            before, moment.reward, rel_tol=SAME_REWARD, abs_tol=1e-12
        ):
            raise DecPomdpError("gives rewards that depend on the time, the past or chance")
        if not moment.over:
            self._look(moment)

    def _step_one(self, state: int, actions: tuple[int, ...], rng: object) -> tuple[Any, ...]:
        due, self._due = self._due, None
        if due is None or due[1] != actions:
            raise DecPomdpError("changes, drops or repeats actions")
        seen = tuple(map(np.int64, self._parts[self.table.observation[due[0]]]))
        return int(self.table.next_state[due[0]]), seen, float(self.table.reward[due[0]])

    def _look(self, moment: Moment) -> None:
        episode = self.episode
        masks, inside = episode.masks_after(episode.seen), episode.observations()
        self._past = [
            *self._past[1 - WINDOW :],
            [*zip(map(text_of, inside), episode.actions or episode.seen, strict=True)],
        ]
        for agent, shown in enumerate(map(text_of, moment.observations)):
            window = (agent, episode.time, *(step[agent] for step in self._past))
            if (
                self._symbol_of.setdefault((agent, shown), episode.seen[agent])
                != episode.seen[agent]
            ):
                raise DecPomdpError("hides from an agent what it observes")
            if self._shown.setdefault(window, shown) != shown:
                raise DecPomdpError(
                    "adds noise to observations, or shows an agent more than it observes"
                )
            if (allowed := moment.allowed[agent]) is not None and len(allowed) < masks[agent].sum():
                raise DecPomdpError("forbids actions")
        if any(map(_is_relabelled, moment.observations, inside)):
            raise DecPomdpError("changes the values of observations, which a policy would misread")


def _is_relabelled(shown: Any, inside: Any) -> bool:
    """Whether it looks like the observation inside, and holds other numbers."""
    if not isinstance(shown, int | float | np.number | np.ndarray):
        return False
    return np.size(shown) == np.size(inside) and not np.array_equal(
        np.ravel(shown), np.ravel(inside)
    )
