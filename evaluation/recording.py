"""record: a policy's episodes as arrays, for imitation and offline learning."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from decpomdp.core.errors import check_seed, unknown, whole_number
from decpomdp.core.files import FilePath, will_write, write_file
from decpomdp.core.limits import check_horizon, check_size
from decpomdp.envs.models.factored.model import factors_of, flat_if_possible
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.catalog import as_model
from decpomdp.evaluation.episodes import simulated_steps
from decpomdp.evaluation.teams import Team, team_of
from decpomdp.planners.values.batches import Steps

FORMAT = "decpomdp-episodes"
VERSION = 1
MOST_RECORDED_NUMBERS = 500_000_000  # in all the arrays: 2 GB
PADDING = -1

Arrays = dict[str, NDArray[Any]]


def record(
    model: Model | FilePath,
    policy: Any,
    horizon: float | None = None,
    *,
    episodes: int = 1000,
    seed: int = 0,
    output: FilePath | None = None,
    **options: Any,
) -> Arrays:
    """Play episodes of a policy, and return them as arrays.

    Args:
        model: A model, a built-in problem's name or a model file.
        policy: Anything that `evaluate` takes.
        horizon: The number of steps. By default it is the policy's.
        episodes: The number to play.
        seed: Seeds the episodes.
        output: An .npz file to write the arrays to.
        **options: As for `evaluate`. `observation="one_hot"` adds the env's `vectors`.

    Returns:
        Arrays by name, such as `states`, `observations`, `actions` and `rewards`. Their axes are
        [episode, step, agent], as far as they have them. docs/formats.md lists them all.

    Example:
        >>> decpomdp.record("tiger", "random", 4, episodes=10)["actions"].shape
        (10, 4, 2)
    """
    rng = np.random.default_rng(check_seed(seed))
    episodes = whole_number("episodes", episodes)
    if output is not None and (suffix := Path(output).suffix.lower()) != ".npz":
        raise unknown(f"suffix of {output}:", suffix, [".npz"])
    with will_write(output):
        model = flat_if_possible(as_model(model))  # so that its states have numbers
        team = team_of(model, policy, horizon, **options)
    check_horizon(team.horizon)
    arrays = _empty_arrays(team, episodes)
    for steps in simulated_steps(team, team.steps, episodes, rng, draws=False):
        _write_step(arrays, steps)
    arrays |= _masks_and_vectors(team, arrays)
    arrays |= {"format": np.array(FORMAT), "version": np.array(VERSION)}
    arrays |= {"discount": np.array(model.discount), "estimated": np.array(model.estimated)}
    arrays["agents"] = np.array(model.agents)
    if output is not None:
        data = io.BytesIO()
        np.savez_compressed(data, **dict[str, Any](arrays))
        write_file(output, data.getvalue())
    return arrays


def _empty_arrays(team: Team, episodes: int) -> Arrays:
    steps, agents = team.steps, len(team.agents)
    width = 4 + _vector_width(team) + max(team.model.spaces.action_counts) * bool(team.model.masks)
    variables = [network.state_size] if (network := factors_of(team.model)) else []
    numbers = episodes * (steps + 1) * (agents * width + sum(variables))
    check_size("numbers to record", numbers, MOST_RECORDED_NUMBERS)
    return {
        "lengths": np.zeros(episodes, np.int32),
        "states": np.full((episodes, steps + 1, *variables), PADDING, np.int32),
        "observations": np.full((episodes, steps + 1, agents), PADDING, np.int32),
        "actions": np.full((episodes, steps, agents), PADDING, np.int32),
        "probabilities": np.zeros((episodes, steps, agents)),
        "rewards": np.zeros((episodes, steps)),
    }


def _write_step(arrays: Arrays, steps: Steps) -> None:
    now, later = (steps.episode, steps.time), (steps.episode, steps.time + 1)
    arrays["lengths"][steps.episode] = steps.time + 1
    arrays["states"][now], arrays["states"][later] = steps.state, steps.next_state
    arrays["observations"][now] = np.transpose(steps.seen)
    arrays["observations"][later] = np.transpose(steps.next_seen)
    arrays["actions"][now] = np.transpose(steps.actions)
    arrays["probabilities"][now] = np.transpose(steps.chances)
    arrays["rewards"][now] = steps.reward


def _masks_and_vectors(team: Team, arrays: Arrays) -> Arrays:
    """Masks and vectors, padded with zeros to those of the agent that has the most."""
    model = team.model
    derived = Arrays()
    observations, actions = arrays["observations"], arrays["actions"]
    if model.masks:
        derived["allowed"] = np.zeros((*observations.shape, max(model.spaces.action_counts)), bool)
        for agent, masks in enumerate(model.masks):
            derived["allowed"][:, :, agent, : masks.shape[1]] = masks[observations[:, :, agent]]
    if team.encoding.one_hot:
        derived["vectors"] = np.zeros((*observations.shape, _vector_width(team)), np.float32)
    for window in team.encoding.windows(len(observations)):
        symbols = np.maximum(observations[:, :, window.agent], 0)
        window.begin(symbols[:, 0])
        for time in range(team.steps + 1):
            if time:
                window.push(actions[:, time - 1, window.agent], symbols[:, time])
            vectors = window.vectors()
            derived["vectors"][:, time, window.agent, : vectors.shape[1]] = vectors
    for array in derived.values():
        array[observations == PADDING] = 0
    return derived


def _vector_width(team: Team) -> int:
    encoding = team.encoding
    return max(map(encoding.features, range(len(team.agents)))) * encoding.one_hot
