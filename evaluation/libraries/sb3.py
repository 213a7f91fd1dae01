"""A Stable-Baselines3 model as a Rule. Nothing here imports that package.

A model is valued as it acts in the env that it holds, through that env's wrappers. One that holds
no env has kept its last observations, which must show that it was trained on a plain encoding.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from decpomdp.core.arrays import Floats, Ints
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.encoding import Encoding
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.native import NOTHING
from decpomdp.evaluation.agents.declared import Rule
from decpomdp.evaluation.agents.machine import Memory
from decpomdp.evaluation.libraries.puppets import Stage, layers_of
from decpomdp.evaluation.libraries.wrapped import Wrapped, plain_observations

# The layers that pass observations, masks and actions on as they are.
CLEAR = {
    "decpomdp": ("AgentEnv", "TeamEnv"),
    "stable_baselines3": ("DummyVecEnv", "Monitor", "VecCheckNan", "VecMonitor", "VecNormalize"),
    "supersuit": ("ConcatVecEnv", "MarkovVectorEnv", "SB3VecEnvWrapper"),
}
RECIPE = (
    "Load it with its wrappers around an env of ours, in one process: "
    "load(path, env=wrapped, force_reset=False), after VecNormalize.load if it had that"
)


class View(NamedTuple):
    """What a learner is shown: from the step and windows, its observations and masks."""

    show: Callable[[int, Ints, Ints], tuple[Any, Any]]
    history: int = 1
    own_actions: bool = False


def is_sb3(candidate: object) -> bool:
    return all(hasattr(candidate, name) for name in ("predict", "policy", "observation_space"))


def rule_of(
    learner: Any, model: Model, agent: int, claimed: Encoding, native: bool, effort: float
) -> Rule:
    """`claimed` has the horizon; if it is one-hot, also the encoding that the caller states."""
    actions = len(model.actions[agent])
    place = f"the Stable-Baselines3 model of {model.agents[agent]}"
    if learner.action_space != spaces.Discrete(actions):
        raise DecPomdpError(
            f"{place} acts in {learner.action_space}, but the agent has {actions} actions"
        )
    _check_normalising(learner, place)
    lstm = getattr(learner.policy, "lstm_actor", None)
    first: Memory = (np.zeros((lstm.num_layers, lstm.hidden_size), np.float32),) * 2 if lstm else ()
    if native:
        return Rule(_on_native(learner, model, agent, place), 1, False, first)
    stage = Stage(learner.get_env(), agent)
    if stage.rows:
        view = _in_its_env(learner, stage, model, agent, claimed, effort, place)
    elif _is_maskable(learner):
        raise DecPomdpError(f"{place} takes masks, which only its env knows. {RECIPE}")
    else:
        view = _plain(_encoding_of(learner, claimed, agent, place), agent, None)

    def apply(step: int, seen: Ints, done: Ints, memory: Memory) -> tuple[Floats, Memory]:
        return _answer(learner, *view.show(step, seen, done), memory)

    return Rule(apply, view.history, view.own_actions, first)


def _in_its_env(
    learner: Any,
    stage: Stage,
    model: Model,
    agent: int,
    claimed: Encoding,
    effort: float,
    place: str,
) -> View:
    own, seat, masked = stage.episode.encoding, stage.seat, _is_maskable(learner)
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
    if _normalises(learner) or not all(map(_is_clear, stage.layers)):
        if not claimed.times:
            raise DecPomdpError(f"{place} has wrappers, which are followed at finite horizons only")
        wrapped = Wrapped(stage, int(claimed.horizon), masked, effort, place)
        return View(wrapped.show, wrapped.history, wrapped.own_actions)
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
    if _normalises(learner):
        raise DecPomdpError(f"{place} has VecNormalize around envs that are out of reach. {RECIPE}")
    if (last := learner._last_obs) is not None:
        if not (fitting := [own for own in fitting if _gives(own, agent, last)]):
            raise DecPomdpError(
                f"{place} last saw observations that no env of ours gives at horizon {horizon}. So "
                "it was trained at another horizon or with another encoding; or under a wrapper "
                f"such as VecNormalize, frame stacking or an agent indicator. {RECIPE}"
            )
    elif learner.num_timesteps:
        warnings.warn(
            f"{place} is taken to have had no wrappers. If it had: {RECIPE}", stacklevel=2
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


def _on_native(learner: Any, model: Model, agent: int, place: str) -> Any:
    """For a model that was trained in the user's env that ours was explored from."""
    observations, normaliser = (
        model.native_values.observations[agent],
        learner.get_vec_normalize_env(),
    )
    idle = np.array([NOTHING.stands_for(own) for own in observations])
    _check_native(learner, model, place)
    masks = model.masks[agent] if model.masks and _is_maskable(learner) else None

    def apply(step: int, seen: Ints, done: Ints, memory: Memory) -> tuple[Floats, Memory]:
        if (seen == len(observations)).any():
            raise DecPomdpError("this model has no first observations to give a native learner")
        table = np.eye(learner.action_space.n)[np.zeros(len(seen), int)]
        if len(rows := np.flatnonzero(~idle[seen[:, 0]])):
            given = [observations[own] for own in seen[rows, 0]]
            batch: Any = np.array(given)
            if isinstance(given[0], dict):
                batch = {key: np.array([own[key] for own in given]) for key in given[0]}
            batch = normaliser.normalize_obs(batch) if normaliser else batch
            allowed = None if masks is None else masks[seen[rows, 0]]
            table[rows], after = _answer(
                learner, batch, allowed, tuple(own[rows] for own in memory)
            )
            for part, own in zip(memory, after, strict=True):
                part[rows] = own
        return table, memory

    return apply


def _check_native(learner: Any, model: Model, place: str) -> None:
    """Exploration may have missed a rare observation, so most of its last ones must be known."""
    if _is_maskable(learner) and not model.masks:
        raise DecPomdpError(f"{place} takes masks, and the explored env gave none")
    advice = "Explore the env with its wrappers on, or pass a callable that applies them"
    for layer in layers_of(learner.get_env()):
        if hasattr(type(layer), "step_wait") and hasattr(layer, "venv") and not _is_clear(layer):
            raise DecPomdpError(f"{place} has the wrapper {type(layer).__name__}. {advice}")
    normaliser = learner.get_vec_normalize_env()
    last = (
        normaliser.get_original_obs() if normaliser and learner.num_timesteps else learner._last_obs
    )
    if last is None:
        return
    rows = last.values() if isinstance(last, dict) else [last]
    flat = np.hstack([np.reshape(own, (len(own), -1)) for own in rows]).astype(np.float32)
    known = {
        np.hstack(
            [
                np.ravel(part)
                for part in ([own[key] for key in last] if isinstance(last, dict) else [own])
            ]
        )
        .astype(np.float32)
        .tobytes()
        for values in model.native_values.observations
        for own in values
        if not NOTHING.stands_for(own) and isinstance(own, dict) == isinstance(last, dict)
    }
    if 2 * sum(row.tobytes() in known for row in flat) <= len(flat):
        raise DecPomdpError(
            f"{place} last saw observations that the explored env does not give, so it was trained "
            f"under a wrapper. {advice}; VecNormalize is applied if you load it with that env"
        )


def _check_normalising(learner: Any, place: str) -> None:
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
    if normaliser is None and learner._last_obs is None and learner._last_original_obs is not None:
        if hasattr(learner, "rollout_buffer"):  # the others keep that with or without
            raise DecPomdpError(
                f"{place} was trained under VecNormalize, which it now lacks. {RECIPE}"
            )
        warnings.warn(
            f"{place} is taken to have had no VecNormalize. If it had: {RECIPE}", stacklevel=2
        )


def _normalises(learner: Any) -> bool:
    return any(getattr(own, "__dict__", {}).get("norm_obs") for own in layers_of(learner.get_env()))


def _is_clear(layer: Any) -> bool:
    return type(layer).__name__ in CLEAR.get(type(layer).__module__.partition(".")[0], ())


def _is_maskable(learner: Any) -> bool:
    return hasattr(getattr(learner.policy, "action_dist", None), "apply_masking")


def _answer(learner: Any, observations: Any, masks: Any, memory: Memory) -> tuple[Floats, Memory]:
    import torch

    policy = learner.policy
    if not hasattr(policy, "get_distribution"):  # a value-based model, whose policy is greedy
        chosen = learner.predict(observations, deterministic=True)[0]
        return np.eye(learner.action_space.n)[chosen], ()
    policy.set_training_mode(False)
    with torch.no_grad():
        given = policy.obs_to_tensor(observations)[0]
        if memory:
            held = [
                torch.as_tensor(own, device=policy.device).transpose(0, 1).contiguous()
                for own in memory
            ]
            found, held = policy.get_distribution(given, held, held[0].new_zeros(len(memory[0])))
            memory = tuple(own.transpose(0, 1).cpu().numpy() for own in held)
        else:
            found = policy.get_distribution(given, *([] if masks is None else [masks]))
    return found.distribution.probs.cpu().numpy(), memory
