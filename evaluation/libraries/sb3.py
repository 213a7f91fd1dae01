"""A Stable-Baselines3 model as a Rule. Nothing here imports that package.

A model is valued as it acts in the env that it holds, through that env's wrappers. Its file does
not say which wrappers it was trained under, so a model that was loaded must be given those, or
else the caller must state that it takes plain observations.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from decpomdp.core.arrays import Floats, Ints
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.encoding import Encoding
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.values import text_of
from decpomdp.envs.wrappers import TRANSPARENT_WRAPPERS, is_among, layers_of
from decpomdp.evaluation.agents.declared import Rule
from decpomdp.evaluation.libraries.puppets import Stage
from decpomdp.evaluation.libraries.sb3_model import (
    Answer,
    has_run_in_its_env,
    is_maskable,
    is_trained,
    normalises,
    predicted,
    probabilities,
)
from decpomdp.evaluation.libraries.sb3_native import ask_natively, check_native
from decpomdp.evaluation.libraries.wrapped import Wrapped, plain_observations
from decpomdp.planners.values.agents import Memory

RECIPE = (
    "Load it with its wrappers around an env of ours, in one process: "
    "load(path, env=wrapped, force_reset=False), after VecNormalize.load if it had that"
)


class View(NamedTuple):
    """What a learner is shown: from the step and windows, its observations and masks."""

    show: Callable[[int, Ints, Ints], tuple[Any, Any]]
    history: int = 1
    own_actions: bool = False
    is_wrapped: bool = False  # whether wrappers change its observations


def rule_of(
    learner: Any,
    model: Model,
    agent: int,
    claimed: Encoding,
    native: bool,
    stated: str | None,
    effort: float,
) -> Rule:
    """`claimed` has the horizon; if it is one-hot, also the encoding that the caller states.
    `stated` is the kind of observation, if the caller has named one."""
    actions = len(model.actions[agent])
    place = f"the Stable-Baselines3 model of {model.agents[agent]}"
    if learner.action_space != spaces.Discrete(actions):
        raise DecPomdpError(
            f"{place} acts in {learner.action_space}, but the agent has {actions} actions"
        )
    _check_normalising(learner, place, stated)
    lstm = getattr(learner.policy, "lstm_actor", None)
    first: Memory = (np.zeros((lstm.num_layers, lstm.hidden_size), np.float32),) * 2 if lstm else ()
    if native:
        check_native(learner, model, stated, place)
        history, own_actions, ask = 1, False, partial(ask_natively, learner, model, agent)
    else:
        view = _view_of(learner, model, agent, claimed, stated, effort, place)
        history, own_actions, ask = view.history, view.own_actions, partial(_ask_through, view)

    def play(rng: np.random.Generator) -> Any:
        return partial(ask, partial(predicted, learner, rng))

    return Rule(
        partial(ask, partial(probabilities, learner)), history, own_actions, first, play=play
    )


def _ask_through(
    view: View, answer: Answer, step: int, seen: Ints, done: Ints, memory: Memory
) -> tuple[Floats, Memory]:
    return answer(*view.show(step, seen, done), memory)


def _view_of(
    learner: Any,
    model: Model,
    agent: int,
    claimed: Encoding,
    stated: str | None,
    effort: float,
    place: str,
) -> View:
    stage = Stage(learner.get_env(), agent)
    if stage.rows:
        view = _in_its_env(learner, stage, model, agent, claimed, effort, place)
        encoding = stage.episode.encoding
        vouched = view.is_wrapped or has_run_in_its_env(learner)
    elif is_maskable(learner):
        raise DecPomdpError(f"{place} takes masks, which only its env knows. {RECIPE}")
    else:
        encoding = _encoding_of(learner, claimed, agent, place)
        view, vouched = _plain(encoding, agent, None), False
    if is_trained(learner) and not vouched and stated != encoding.observation:
        statement = f'observation="{encoding.observation}"'
        statement += (
            f", history={encoding.history}" * (encoding.history > 1)
            + ", own_actions=True" * encoding.own_actions
        )
        raise DecPomdpError(
            f"{place} was trained in an env that is out of our reach, and a wrapper there may have "
            f"changed what it sees or does. If none did, say so by passing {statement}. "
            f"Otherwise: {RECIPE}"
        )
    return view


def _in_its_env(
    learner: Any,
    stage: Stage,
    model: Model,
    agent: int,
    claimed: Encoding,
    effort: float,
    place: str,
) -> View:
    own, seat, masked = stage.episode.encoding, stage.seat, is_maskable(learner)
    if (count := own.names.observation_counts[seat]) != len(model.observations[agent]):
        raise DecPomdpError(
            f"{place} is for an agent with {count} observations, "
            f"not {len(model.observations[agent])}"
        )
    if own.one_hot and own.times and own.horizon != claimed.horizon:
        raise DecPomdpError(
            f"{place} fits no one-hot encoding at horizon {claimed.horizon}: its env has horizon "
            f"{own.horizon}, which is part of its observations"
        )
    if (
        own.one_hot
        and claimed.one_hot
        and own != replace(claimed, names=own.names, horizon=own.horizon)
    ):
        raise DecPomdpError(
            f"{place} has an env with history={own.history} and own_actions={own.own_actions}, "
            "so it fits no other one-hot encoding"
        )
    if normalises(learner) or not all(map(_is_clear, stage.layers)):
        if not claimed.times:
            raise DecPomdpError(f"{place} has wrappers, which are followed at finite horizons only")
        wrapped = Wrapped(stage, int(claimed.horizon), masked, effort, place)
        return View(
            wrapped.show, wrapped.history, wrapped.own_actions, wrapped.changes_observations
        )
    if learner._last_obs is not None and not _gives(own, seat, learner._last_obs):
        raise DecPomdpError(f"{place} last saw observations that its env does not give. {RECIPE}")
    masks = stage.episode.masks
    return _plain(own, seat, masks[seat] if masks and masked else None)


def _plain(encoding: Encoding, agent: int, masks: Any) -> View:
    def show(step: int, seen: Ints, done: Ints) -> tuple[Any, Any]:
        observations = plain_observations(encoding, agent, step, seen, done)
        return observations, None if masks is None else masks[seen[:, 0]]

    return View(show, encoding.history, encoding.own_actions)


def _encoding_of(learner: Any, claimed: Encoding, agent: int, place: str) -> Encoding:
    """The one that fits its observation space and its last observations."""
    names, horizon, space = claimed.names, claimed.horizon, learner.observation_space
    symbols, size = names.observation_counts[agent] + 1, np.prod(space.shape or 0) - claimed.times
    slots = {False: symbols, True: symbols + names.action_counts[agent]}
    possible = [claimed]
    if not claimed.one_hot:
        lengths = {own: int(size // slot) for own, slot in slots.items() if size >= slot}
        possible = [Encoding(names, horizon, "one_hot", lengths[own], own) for own in lengths]
    fitting = [own for own in [Encoding(names, horizon), *possible] if own.space(agent) == space]
    if not fitting:
        raise DecPomdpError(
            f"{place} observes {space}, which fits no one-hot encoding at horizon {horizon}. Pass "
            "the horizon, history and own_actions that it was trained with. Did it have "
            f"wrappers? {RECIPE}"
        )
    if normalises(learner):
        raise DecPomdpError(f"{place} has VecNormalize around envs that are out of reach. {RECIPE}")
    if (last := learner._last_obs) is not None:
        fitting = [encoding for encoding in fitting if _gives(encoding, agent, last)]
        if not fitting:
            raise DecPomdpError(
                f"{place} last saw observations that no env of ours gives at horizon {horizon}. So "
                "it was trained at another horizon or with another encoding; or under a wrapper "
                f"such as VecNormalize, frame stacking or an agent indicator. {RECIPE}"
            )
    if len(fitting) > 1:
        raise DecPomdpError(
            f"{place} observes {space}, which fits more than one one-hot encoding at horizon "
            f'{horizon}; pass observation="one_hot", and the history and own_actions of its env'
        )
    return fitting[0]


def _gives(encoding: Encoding, agent: int, observations: Any) -> bool:
    """Whether an episode can bring each of them, as far as their layout tells."""
    if not encoding.one_hot:
        return True
    vectors, history = np.asarray(observations), encoding.history
    start, actions = encoding.names.observation_counts[agent], encoding.names.action_counts[agent]
    ends = [history * (start + 1), vectors.shape[1] - encoding.times]
    symbols, taken, time = np.split(vectors, ends, axis=1)
    seen = symbols.reshape(len(vectors), history, -1).argmax(axis=2)
    filled = np.count_nonzero(taken if taken.size else seen != start, axis=1)
    step = time.argmax(axis=1) if time.size else filled
    since = step[:, None] - np.arange(history)  # the step at which each place was filled
    done = taken.reshape(len(vectors), history, actions).argmax(axis=2) if taken.size else seen
    again = encoding.vectors(
        agent, np.where(since < 0, start, seen), np.where(since > 0, done, -1), step
    )
    return np.array_equal(again, vectors) and not (seen[since > 0] == start).any()


def _check_normalising(learner: Any, place: str, stated: str | None) -> None:
    normaliser = learner.get_vec_normalize_env()
    for layer in layers_of(learner.get_env()) if learner.num_timesteps else ():
        kept = getattr(layer, "__dict__", {})
        statistics = kept.get("obs_rms", {}) if kept.get("norm_obs", True) else {}
        parts = statistics.values() if isinstance(statistics, dict) else [statistics]
        if any(getattr(own, "count", 1) < 1 for own in parts):
            raise DecPomdpError(
                f"{place} has a new {type(layer).__name__}, without the statistics of its "
                f"training. {RECIPE}"
            )
    last, original = learner._last_obs, learner._last_original_obs
    if normaliser is not None or original is None:
        return
    on_policy = hasattr(learner, "rollout_buffer")  # the others keep the original in any case
    if (on_policy and last is None) or (
        last is not None and text_of(last) != text_of(original) and learner.get_env()
    ):
        raise DecPomdpError(f"{place} was trained under VecNormalize, which it now lacks. {RECIPE}")
    if last is None and not stated:
        raise DecPomdpError(
            f"{place} has lost the last observations that would show if it had VecNormalize. "
            + RECIPE
        )


def _is_clear(layer: Any) -> bool:
    """VecNormalize is, unless it normalises observations, which is asked apart."""
    return is_among(layer, TRANSPARENT_WRAPPERS) or type(layer).__name__ == "VecNormalize"
