"""Model.from_env: estimate a model of a user's env by trying every joint action in every state.

A state is known only by its *key*, such as env.state(), and is reached again by replaying a *route*
of joint actions and seeds. A *trial* is one sampled step or reset. The method is:

1. env_checks: refuse an env that no model can describe, such as one whose noise never changes.
2. explorer: sample the reset, and expand the states breadth first into a graph (state_graph).
3. aliasing: search for states that have the same key but behave differently.
4. explorer: share out more trials among the random steps, by the visits that empirical_mdp expects.
5. rollouts: compare whole episodes in the env with the graph.
6. held_out: sample a second graph, from which values are estimated without the planner's bias.
7. conversion: turn the graphs into models.

Steps 3 and 5 hand their suspects to paired_tests. If the key proves incomplete, or copies of the
env prove unfaithful, exploration starts again from step 2 with a longer key (blame) or no copies.

The trials themselves are made by workers (a process pool), which run jobs (batches of trials) by
stepping (one env), with the help of snapshots (copies and seeds) and attributes (what an env
holds). All of these share the types in records. docs/your-own-env.md gives the method's limits.
"""

import contextlib
import random
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from decpomdp.core import limits
from decpomdp.core.errors import (
    DecPomdpError,
    check_function,
    check_seed,
    flag,
    unknown,
    whole_number,
)
from decpomdp.core.processes import MOST_PROCESSES, cores
from decpomdp.core.progress import progress_bar
from decpomdp.envs.builders.exploring.aliasing import search_for_aliases
from decpomdp.envs.builders.exploring.conversion import (
    held_out_model,
    native_values,
    planning_model,
)
from decpomdp.envs.builders.exploring.env_checks import (
    PersistentAttributes,
    check_envs_are_alike,
    check_noise_follows_seed,
    find_persistent_attributes,
    reset_is_random,
)
from decpomdp.envs.builders.exploring.explorer import Explorer
from decpomdp.envs.builders.exploring.held_out import sample_held_out
from decpomdp.envs.builders.exploring.jobs import JobRunner
from decpomdp.envs.builders.exploring.rollouts import check_by_rollouts
from decpomdp.envs.builders.exploring.snapshots import global_generators_kept
from decpomdp.envs.builders.exploring.state_graph import StateGraph
from decpomdp.envs.builders.exploring.stepping import StartOver
from decpomdp.envs.builders.exploring.workers import WorkerPool
from decpomdp.envs.models.native import TEAM_REWARDS, Native
from decpomdp.envs.models.tabular import TableModel

UNSEEN_STARTS_TO_WARN = 0.02  # with a larger share, a plan may do notably worse than it could
UNSEEN_STARTS_TO_REFUSE = 0.5  # with a larger share, a completed key is of no use

RANDOM_ENV_WARNING = "the env is random in spite of deterministic=True, so the model is estimated"
UNPROVEN_KEY_WARNING = (
    "the model is estimated in spite of deterministic=True, since its key is not proven complete: "
    "the env holds more besides than could be tried, or something that cannot be read. Raise "
    "samples, or let the env keep no history"
)
UNSEEN_STARTS_WARNING = "some {:.0%} of resets lead to starts that no plan will know; raise samples"


class Exploration(NamedTuple):
    """The result of steps 2 to 6."""

    graph: StateGraph
    native: Native
    held_out: Explorer | None  # None if the graph is proven to be exact
    warnings: list[str]


def model_from_env(
    make_env: Callable[[], Any],
    horizon: int,
    key: Callable[[Any], Any] | None,
    team_reward: str,
    deterministic: bool,
    seed: int,
    samples: int,
    max_states: int,
    processes: int | None,
) -> TableModel:
    """Explore an env and build its model. Model.from_env describes the arguments."""
    check_function("make_env", make_env)
    if key is not None:
        check_function("state", key, "env")
    if team_reward not in TEAM_REWARDS:
        raise unknown("team_reward", team_reward, TEAM_REWARDS)
    flag("deterministic", deterministic)
    horizon = limits.check_horizon(horizon)
    samples = whole_number("samples", samples)
    max_states = whole_number("max_states", max_states, 1, limits.STATES)
    processes = cores() if processes is None else processes
    processes = whole_number("processes", processes, 1, MOST_PROCESSES)
    rng = random.Random(check_seed(seed))
    with (
        global_generators_kept(),
        progress_bar("exploring") as update,
        contextlib.closing(JobRunner(make_env, key, team_reward)) as runner,
    ):
        graph = StateGraph([*map(len, runner.actions)], horizon, max_states)
        limits.check_shape(1, graph.action_counts, ())
        runner.driver.check_horizon(horizon)
        runner.choose_strategy(rng)
        check_noise_follows_seed(runner, rng)
        persistent = find_persistent_attributes(runner, horizon, rng)
        runner.ignored_attributes = persistent.paths
        check_envs_are_alike(runner, horizon)
        while True:
            try:
                graph.starts.used_rng = reset_is_random(runner)
                with contextlib.closing(WorkerPool(runner, processes)) as pool:
                    explorer = Explorer(graph, pool, samples, rng, update)
                    exploration = _explore(explorer, persistent, deterministic)
                break
            except StartOver as request:
                (runner.strategy,) = request.args
            except DecPomdpError as error:
                if not runner.strategy.key_attributes:
                    raise
                raise DecPomdpError(f"{_completed_key_message(runner)}. But {error}") from None
            runner.remake_env()
            graph = graph.emptied()

    model = planning_model(exploration.graph, exploration.native)
    if exploration.held_out:
        model = model.changed(estimated=True, held_out=held_out_model(exploration.held_out, model))
    for message in exploration.warnings:
        warnings.warn(message, stacklevel=3)
    return model


def _explore(
    explorer: Explorer, persistent: PersistentAttributes, deterministic: bool
) -> Exploration:
    """Take steps 2 to 6. Any of them may raise StartOver."""
    runner = explorer.runner
    explorer.sample_starts()
    if runner.strategy.key_attributes and explorer.unseen_starts > UNSEEN_STARTS_TO_REFUSE:
        raise DecPomdpError(
            "then most resets lead to a new state, as they do if one draws a real number"
        )
    explorer.expand()
    seek_proof = deterministic and not explorer.found_randomness()
    key_is_complete = search_for_aliases(explorer, persistent, seek_proof)
    while True:  # once hidden noise is found, the steps that seemed certain need trials too
        knew_of_hidden_noise = explorer.hidden_noise
        explorer.sample_steps()
        rollouts_agree = check_by_rollouts(explorer)
        if explorer.hidden_noise == knew_of_hidden_noise:
            break
    is_random = explorer.found_randomness() or not rollouts_agree
    is_exact = deterministic and key_is_complete and not is_random
    held_out = None if is_exact else sample_held_out(explorer)

    messages = []
    if deterministic and not is_exact:
        messages.append(RANDOM_ENV_WARNING if is_random else UNPROVEN_KEY_WARNING)
    if explorer.unseen_starts > UNSEEN_STARTS_TO_WARN:
        messages.append(UNSEEN_STARTS_WARNING.format(explorer.unseen_starts))
    if runner.strategy.key_attributes:
        messages.append(_completed_key_message(runner))
    return Exploration(explorer.graph, native_values(explorer.graph, runner), held_out, messages)


def _completed_key_message(runner: JobRunner) -> str:
    paths = ", ".join(runner.strategy.key_attributes)
    default_key = "observation" if runner.key_is_observation else "state()"
    return f"the env's {default_key} leaves out something that matters, so the key also has {paths}"
