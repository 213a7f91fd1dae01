"""A policy's episodes as arrays, for imitation and offline learning. docs/formats.md lists them."""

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
from decpomdp.evaluation.episodes import steps_of
from decpomdp.evaluation.teams import Team, team_of
from decpomdp.planners.values.batches import Steps

FORMAT, VERSION = "decpomdp-episodes", 1
MOST_NUMBERS = 500_000_000  # in all the arrays: 2 GB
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
    """Play episodes, and return them as arrays by name. `output` is an .npz file to keep them in.

    The policy and the options are as for evaluate. With `observation="one_hot"`, the env's vectors
    are among the arrays.
    """
    rng, episodes = np.random.default_rng(check_seed(seed)), whole_number("episodes", episodes)
    if output is not None and (suffix := Path(output).suffix.lower()) != ".npz":
        raise unknown(f"suffix of {output}:", suffix, [".npz"])
    with will_write(output):
        model = flat_if_possible(as_model(model))  # so that its states have numbers
        team = team_of(model, policy, horizon, **options)
    check_horizon(team.horizon)
    arrays = _blank(team, episodes)
    for steps in steps_of(team, team.steps, episodes, rng, draws=False):
        _enter(arrays, steps)
    arrays |= _what_follows(team, arrays)
    arrays |= {"format": np.array(FORMAT), "version": np.array(VERSION)}
    arrays |= {"discount": np.array(model.discount), "estimated": np.array(model.estimated)}
    arrays["agents"] = np.array(model.agents)
    if output is not None:
        data = io.BytesIO()
        np.savez_compressed(data, **dict[str, Any](arrays))
        write_file(output, data.getvalue())
    return arrays


def _blank(team: Team, episodes: int) -> Arrays:
    steps, agents = team.steps, len(team.agents)
    width = 4 + _widest(team) + max(team.model.spaces.action_counts) * bool(team.model.masks)
    variables = [len(network.variables)] if (network := factors_of(team.model)) else []
    numbers = episodes * (steps + 1) * (agents * width + sum(variables))
    check_size("numbers to record", numbers, MOST_NUMBERS)
    return {
        "lengths": np.zeros(episodes, np.int32),
        "states": np.full((episodes, steps + 1, *variables), PADDING, np.int32),
        "observations": np.full((episodes, steps + 1, agents), PADDING, np.int32),
        "actions": np.full((episodes, steps, agents), PADDING, np.int32),
        "probabilities": np.zeros((episodes, steps, agents)),
        "rewards": np.zeros((episodes, steps)),
    }


def _enter(arrays: Arrays, steps: Steps) -> None:
    now, then = (steps.episode, steps.time), (steps.episode, steps.time + 1)
    arrays["lengths"][steps.episode] = steps.time + 1
    arrays["states"][now], arrays["states"][then] = steps.state, steps.next_state
    arrays["observations"][now] = np.transpose(steps.seen)
    arrays["observations"][then] = np.transpose(steps.next_seen)
    arrays["actions"][now] = np.transpose(steps.actions)
    arrays["probabilities"][now] = np.transpose(steps.chances)
    arrays["rewards"][now] = steps.reward


def _what_follows(team: Team, arrays: Arrays) -> Arrays:
    """Masks and vectors, padded with zeros to those of the agent that has the most."""
    model, found = team.model, Arrays()
    seen, actions = arrays["observations"], arrays["actions"]
    if model.masks:
        found["allowed"] = np.zeros((*seen.shape, max(model.spaces.action_counts)), bool)
        for agent, masks in enumerate(model.masks):
            found["allowed"][:, :, agent, : masks.shape[1]] = masks[seen[:, :, agent]]
    if team.encoding.one_hot:
        found["vectors"] = np.zeros((*seen.shape, _widest(team)), np.float32)
    for window in team.encoding.windows(len(seen)):
        own = np.maximum(seen[:, :, window.agent], 0)
        window.begin(own[:, 0])
        for time in range(team.steps + 1):
            if time:
                window.push(actions[:, time - 1, window.agent], own[:, time])
            vectors = window.vectors()
            found["vectors"][:, time, window.agent, : vectors.shape[1]] = vectors
    for array in found.values():
        array[seen == PADDING] = 0
    return found


def _widest(team: Team) -> int:
    encoding = team.encoding
    return max(map(encoding.features, range(len(team.agents)))) * encoding.one_hot
