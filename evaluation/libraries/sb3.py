"""Adapts a Stable-Baselines3 model to a BatchPolicy. That package is never imported.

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
from decpomdp.evaluation.agents.declared import BatchPolicy
from decpomdp.evaluation.libraries.sb3_model import (
    Predictor,
    action_probabilities,
    has_run_in_its_env,
    is_maskable,
    is_trained,
    normalises,
    sampled_actions,
)
from decpomdp.evaluation.libraries.sb3_native import check_native, native_step
from decpomdp.evaluation.libraries.sb3_scripts import ScriptedEnv
from decpomdp.evaluation.libraries.sb3_wrappers import Sb3WrapperProbe, plain_observations
from decpomdp.planners.values.agents import Memory

HOW_TO_LOAD = (
    "Load it with its wrappers around an env of ours, in one process: "
    "load(path, env=wrapped, force_reset=False), after VecNormalize.load if it had that"
)


class LearnerView(NamedTuple):
    """How a learner's inputs follow from its window of symbols and actions."""

    inputs: Callable[[int, Ints, Ints], tuple[Any, Any]]  # gives its observations and masks
    history: int = 1
    own_actions: bool = False
    is_wrapped: bool = False  # whether wrappers change its observations


def batch_policy_of(
    learner: Any,
    model: Model,
    agent: int,
    claimed: Encoding,
    native: bool,
    stated_observation: str | None,
    effort: float,
) -> BatchPolicy:
    """Adapt the model for one agent.

    `claimed` has the horizon and, if it is one-hot, the encoding that the user states.
    `stated_observation` is None unless the user named a kind of observation.
    """
    action_count = len(model.actions[agent])
    subject = f"the Stable-Baselines3 model of {model.agents[agent]}"
    if learner.action_space != spaces.Discrete(action_count):
        raise DecPomdpError(
            f"{subject} acts in {learner.action_space}, but the agent has {action_count} actions, "
            "which such a model must number from 0"
        )
    _check_normalising(learner, subject, stated_observation)
    lstm = getattr(learner.policy, "lstm_actor", None)
    first: Memory = (np.zeros((lstm.num_layers, lstm.hidden_size), np.float32),) * 2 if lstm else ()
    if native:
        check_native(learner, model, stated_observation, subject)
        history, own_actions = 1, False
        step = partial(native_step, learner, model, agent)
    else:
        view = _view_of(learner, model, agent, claimed, stated_observation, effort, subject)
        history, own_actions = view.history, view.own_actions
        step = partial(_step_through_view, view)

    def sampler(rng: np.random.Generator) -> Any:
        return partial(step, partial(sampled_actions, learner, rng))

    apply = partial(step, partial(action_probabilities, learner))
    return BatchPolicy(apply, history, own_actions, first, sampler=sampler)


def _step_through_view(
    view: LearnerView, predict: Predictor, step: int, symbols: Ints, actions: Ints, memory: Memory
) -> tuple[Floats, Memory]:
    return predict(*view.inputs(step, symbols, actions), memory)


def _view_of(
    learner: Any,
    model: Model,
    agent: int,
    claimed: Encoding,
    stated_observation: str | None,
    effort: float,
    subject: str,
) -> LearnerView:
    env = ScriptedEnv(learner.get_env(), agent)
    if env.rows:
        view = _view_in_env(learner, env, model, agent, claimed, effort, subject)
        encoding = env.episode.encoding
        wrappers_known = view.is_wrapped or has_run_in_its_env(learner)
    elif is_maskable(learner):
        raise DecPomdpError(f"{subject} takes masks, which only its env knows. {HOW_TO_LOAD}")
    else:
        encoding = _encoding_of(learner, claimed, agent, subject)
        view = _plain_view(encoding, agent, None)
        wrappers_known = False
    if is_trained(learner) and not wrappers_known and stated_observation != encoding.observation:
        statement = f'observation="{encoding.observation}"'
        statement += (
            f", history={encoding.history}" * (encoding.history > 1)
            + ", own_actions=True" * encoding.own_actions
        )
        raise DecPomdpError(
            f"{subject} was trained in an env that is out of our reach, and a wrapper there may "
            f"have changed what it sees or does. If none did, say so by passing {statement}. "
            f"Otherwise: {HOW_TO_LOAD}"
        )
    return view


def _view_in_env(
    learner: Any,
    env: ScriptedEnv,
    model: Model,
    agent: int,
    claimed: Encoding,
    effort: float,
    subject: str,
) -> LearnerView:
    actual = env.episode.encoding
    env_agent = env.env_agent
    masked = is_maskable(learner)
    if (count := actual.names.observation_counts[env_agent]) != len(model.observations[agent]):
        raise DecPomdpError(
            f"{subject} is for an agent with {count} observations, "
            f"not {len(model.observations[agent])}"
        )
    if actual.one_hot and actual.times and actual.horizon != claimed.horizon:
        raise DecPomdpError(
            f"{subject} fits no one-hot encoding at horizon {claimed.horizon}: its env has horizon "
            f"{actual.horizon}, which is part of its observations"
        )
    if (
        actual.one_hot
        and claimed.one_hot
        and actual != replace(claimed, names=actual.names, horizon=actual.horizon)
    ):
        raise DecPomdpError(
            f"{subject} has an env with history={actual.history} and "
            f"own_actions={actual.own_actions}, so it fits no other one-hot encoding"
        )
    if normalises(learner) or not all(map(_is_transparent, env.layers)):
        if not claimed.times:
            raise DecPomdpError(
                f"{subject} has wrappers, which are followed at finite horizons only"
            )
        probe = Sb3WrapperProbe(env, int(claimed.horizon), masked, effort, subject)
        return LearnerView(
            probe.inputs, probe.history, probe.own_actions, probe.changes_observations
        )
    if learner._last_obs is not None and not _can_give(actual, env_agent, learner._last_obs):
        raise DecPomdpError(
            f"{subject} last saw observations that its env does not give. {HOW_TO_LOAD}"
        )
    masks = env.episode.masks
    return _plain_view(actual, env_agent, masks[env_agent] if masks and masked else None)


def _plain_view(encoding: Encoding, agent: int, masks: Any) -> LearnerView:
    def inputs(step: int, symbols: Ints, actions: Ints) -> tuple[Any, Any]:
        observations = plain_observations(encoding, agent, step, symbols, actions)
        return observations, None if masks is None else masks[symbols[:, 0]]

    return LearnerView(inputs, encoding.history, encoding.own_actions)


def _encoding_of(learner: Any, claimed: Encoding, agent: int, subject: str) -> Encoding:
    """The one encoding that fits the learner's observation space and its last observations."""
    names, horizon = claimed.names, claimed.horizon
    space = learner.observation_space
    symbols = names.observation_counts[agent] + 1
    size = np.prod(space.shape or 0) - claimed.times
    widths = {False: symbols, True: symbols + names.action_counts[agent]}  # by own_actions
    possible = [claimed]
    if not claimed.one_hot:
        lengths = {acts: int(size // width) for acts, width in widths.items() if size >= width}
        possible = [Encoding(names, horizon, "one_hot", lengths[acts], acts) for acts in lengths]
    fitting = [each for each in [Encoding(names, horizon), *possible] if each.space(agent) == space]
    if not fitting:
        raise DecPomdpError(
            f"{subject} observes {space}, which fits no one-hot encoding at horizon {horizon}. "
            "Pass the horizon, history and own_actions that it was trained with. Did it have "
            f"wrappers? {HOW_TO_LOAD}"
        )
    if normalises(learner):
        raise DecPomdpError(
            f"{subject} has VecNormalize around envs that are out of reach. {HOW_TO_LOAD}"
        )
    if (last := learner._last_obs) is not None:
        fitting = [encoding for encoding in fitting if _can_give(encoding, agent, last)]
        if not fitting:
            raise DecPomdpError(
                f"{subject} last saw observations that no env of ours gives at horizon {horizon}. "
                "So it was trained at another horizon or with another encoding; or under a "
                f"wrapper such as VecNormalize, frame stacking or an agent indicator. {HOW_TO_LOAD}"
            )
    if len(fitting) > 1:
        raise DecPomdpError(
            f"{subject} observes {space}, which fits more than one one-hot encoding at horizon "
            f'{horizon}; pass observation="one_hot", and the history and own_actions of its env'
        )
    return fitting[0]


def _can_give(encoding: Encoding, agent: int, observations: Any) -> bool:
    """Whether the encoding can give each of the observations: decoded, they encode the same."""
    if not encoding.one_hot:
        return True
    vectors = np.asarray(observations)
    history = encoding.history
    start_symbol = encoding.names.observation_counts[agent]
    action_count = encoding.names.action_counts[agent]
    ends = [history * (start_symbol + 1), vectors.shape[1] - encoding.times]
    symbol_part, action_part, time_part = np.split(vectors, ends, axis=1)
    symbols = symbol_part.reshape(len(vectors), history, -1).argmax(axis=2)
    filled = np.count_nonzero(action_part if action_part.size else symbols != start_symbol, axis=1)
    step = time_part.argmax(axis=1) if time_part.size else filled
    since = step[:, None] - np.arange(history)  # the step at which each slot was filled
    shape = (len(vectors), history, action_count)
    actions = action_part.reshape(shape).argmax(axis=2) if action_part.size else symbols
    again = encoding.vectors(
        agent, np.where(since < 0, start_symbol, symbols), np.where(since > 0, actions, -1), step
    )
    return np.array_equal(again, vectors) and not (symbols[since > 0] == start_symbol).any()


def _check_normalising(learner: Any, subject: str, stated_observation: str | None) -> None:
    """Refuse a model that has lost the normalisation of its training, or its statistics."""
    normaliser = learner.get_vec_normalize_env()
    for layer in layers_of(learner.get_env()) if learner.num_timesteps else ():
        attributes = getattr(layer, "__dict__", {})
        statistics = attributes.get("obs_rms", {}) if attributes.get("norm_obs", True) else {}
        parts = statistics.values() if isinstance(statistics, dict) else [statistics]
        if any(getattr(part, "count", 1) < 1 for part in parts):
            raise DecPomdpError(
                f"{subject} has a new {type(layer).__name__}, without the statistics of its "
                f"training. {HOW_TO_LOAD}"
            )
    last, original = learner._last_obs, learner._last_original_obs
    can_normalise = isinstance(learner.observation_space, spaces.Box | spaces.Dict)
    if normaliser is not None or original is None or not can_normalise:
        return
    on_policy = hasattr(learner, "rollout_buffer")  # off-policy ones always keep the original
    if not on_policy and has_run_in_its_env(learner):
        return  # without VecNormalize, their original is the observation of the step before
    if (on_policy and last is None) or (
        last is not None and text_of(last) != text_of(original) and learner.get_env()
    ):
        raise DecPomdpError(
            f"{subject} was trained under VecNormalize, which it now lacks. {HOW_TO_LOAD}"
        )
    if last is None and not stated_observation:
        raise DecPomdpError(
            f"{subject} has lost the last observations that would show if it had VecNormalize. "
            + HOW_TO_LOAD
        )


def _is_transparent(layer: Any) -> bool:
    """Whether it changes nothing. For VecNormalize, the caller asks `normalises` as well."""
    return is_among(layer, TRANSPARENT_WRAPPERS) or type(layer).__name__ == "VecNormalize"
