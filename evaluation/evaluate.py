"""evaluate: a policy's exact value, beside a Monte Carlo estimate of it.

1. teams.py adapts the policy to one Agent for each of the model's agents.
2. valuation.py finds the team's exact value, or a bracket.
3. episodes.py plays its episodes, and consistency.py checks that they fit what was valued.
4. result.py reports both as an Evaluation.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from decpomdp.core.errors import DecPomdpError, check_seed, whole_number
from decpomdp.core.files import FilePath
from decpomdp.core.limits import check_any_horizon
from decpomdp.envs.models.factored.model import flat_if_possible
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.catalog import as_model
from decpomdp.envs.transforms.factored_reduction import why_irreducible
from decpomdp.envs.wrappers import is_env, layers_of, time_limit_of
from decpomdp.evaluation.consistency import ConsistencyMonitor
from decpomdp.evaluation.episodes import UserEnv, episodes_within, simulated_steps
from decpomdp.evaluation.result import Evaluation, evaluation_of, with_model_error
from decpomdp.evaluation.teams import Team, is_explored_env, team_of
from decpomdp.evaluation.valuation import Valuation, valuation_of
from decpomdp.planners.running import interruptible
from decpomdp.planners.values.batches import batched_returns
from decpomdp.planners.values.cutting import Cut, cut_after, cut_of
from decpomdp.planners.values.held_out import episodes_for, error_of_trials
from decpomdp.planners.values.sampled import returns_of
from decpomdp.planners.values.value import Value
from decpomdp.policies.native import NativeController
from decpomdp.policies.policy import Policy, unwrapped

MOST_EPISODES = 100_000_000  # their returns take about 1 GB
MOST_DEFAULT_EPISODES = 10_000
FEWEST_DEFAULT_EPISODES = 30  # so that their mean is about normal
DEFAULT_COMPILED_STEPS = 10_000_000  # over all episodes, which takes seconds
DEFAULT_PYTHON_STEPS = 1_000_000  # the same where each step calls Python code
UNBATCHED_SLOWDOWN = 5  # divides the episodes that find an unbatched team's model_error
MEAN_OUTSIDE_BRACKET = (
    "episodes of the policy itself earn {:.6g}, and our table of it from {:.6g} to {:.6g}. It may "
    "draw at random in a way that its probabilities do not show"
)


class SamplingInterrupted(KeyboardInterrupt):
    """Ctrl-C came during the episodes, when the exact value may already be known."""

    exact: tuple[float, float | None] | None = None  # the mean and the standard deviation


@contextlib.contextmanager
def _keeping_value_on_interrupt(value: Value) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        stop = SamplingInterrupted()
        stop.exact = (value.mean, value.deviation) if value.kind == "exact" else None
        raise stop from None


def evaluate(
    model: Model | FilePath,
    policy: Any,
    horizon: float | None = None,
    *,
    episodes: int | None = None,
    seed: int = 0,
    env: Any = None,
    **options: Any,
) -> Evaluation:
    """Evaluate a joint policy, in which each agent is given only its own observations.

    Episodes call the policy itself at every step. If they contradict its exact value, there is
    none. At a horizon of math.inf they are cut where next to nothing is left to earn, or where the
    env truncates them. Without a discount, a policy whose total is not finite is refused.

    Args:
        model: A model, a built-in problem's name or a model file.
        policy: A Policy, its file or its Solution, "random", a FiniteMemory, a Recurrent or another
            library's team or model; or a dict with one for each agent. In the dict it may also be
            a callable, or a controller with `reset()` and `act()`. One agent needs no dict. A file
            may also be pomdp-solve's .pg or .alpha, or SARSOP's .policy.
        horizon: The number of steps, or math.inf. By default it is the policy's or the env's.
        episodes: The number to play. By default it is 10,000, or fewer if they are long.
        seed: Seeds the episodes.
        env: By default episodes come from the model's simulator, and an estimated model gives
            values by its held-out trials. Pass True for our env of the model, or an env of your
            own. If the model was explored from that env, observations are by default native.
        **options: Any of these.

            - `observation`, `history`, `own_actions`: what callables and controllers are given, as
              in envs. With `observation="native"` they see and act as in the model's rules or env.
              That is the default for the model of a Gymnasium env with one agent.
            - `deterministic=True`: a promise that they do not draw at random, so they can have an
              exact value. A policy that gives probabilities then takes its likeliest action.
            - `effort`: multiplies the limits on an exact value or a bracket.

    Returns:
        An Evaluation, with the exact value if there is one, and the mean of the episodes.

    Example:
        >>> listeners = {"agent_0": lambda observation: 0, "agent_1": lambda observation: 0}
        >>> decpomdp.evaluate("tiger", listeners, 3, episodes=10, deterministic=True).value
        -6.0
    """
    rng = np.random.default_rng(check_seed(seed))
    source = model
    model = as_model(source)
    if horizon is None and not isinstance(unwrapped(policy), Policy):
        horizon = (None if is_explored_env(env, model) else _horizon_of(env)) or _horizon_of(source)
    episodes = None if episodes is None else whole_number("episodes", episodes, 2, MOST_EPISODES)
    team = team_of(model.for_values, policy, horizon, env=env, **options)
    check_any_horizon(team.horizon, model.horizon, model.discount)
    user_env = None if env in (None, True, False) else UserEnv(env, team.model, team.horizon)
    valuation = valuation_of(team)
    controllers = valuation.graphs if team.tabulated else None
    cut = cut_of(model, controllers=controllers) if team.horizon == math.inf else None
    with _keeping_value_on_interrupt(valuation.value):
        if user_env:
            result = _play_in_user_env(user_env, team, valuation, cut, episodes, rng)
        else:
            result = _play_in_model(team, valuation, cut, episodes, rng, in_env=bool(env))
        if model.estimated and (result.bracket or not result.in_env):
            result = with_model_error(result, _model_error(model, team, rng))
    return replace(result, greedy=team.made_greedy)


def _horizon_of(source: Any) -> float | None:
    """The horizon of a model or an env. One that cuts its episodes sooner is ambiguous."""
    layers = layers_of(source)
    horizon = next(filter(None, (getattr(layer, "horizon", None) for layer in layers)), None)
    max_cycles = getattr(getattr(layers[-1], "episode", source), "max_cycles", None)
    cycles = min(max_cycles if isinstance(max_cycles, int) else math.inf, time_limit_of(source))
    if is_env(source) and horizon and cycles < horizon < math.inf:
        raise DecPomdpError(
            f"this env has the horizon {horizon}, and cuts its episodes after {cycles} steps; pass "
            "the one that is meant as the horizon"
        )
    return horizon


def _play_in_model(
    team: Team,
    valuation: Valuation,
    cut: Cut | None,
    episodes: int | None,
    rng: np.random.Generator,
    in_env: bool,
) -> Evaluation:
    model = team.model
    steps = cut.steps if cut else team.steps
    compiled = model.tabular or not why_irreducible(model)
    if team.tabulated and valuation.graphs and compiled and not in_env:
        count = episodes or default_episodes(model, steps)
        play = partial(returns_of, flat_if_possible(model), valuation.graphs, steps, count, rng)
        returns = interruptible(play)
        return evaluation_of(model, team.horizon, valuation.value, returns, team.memory(), cut)
    count = episodes or default_episodes(model, steps, DEFAULT_PYTHON_STEPS)
    played = simulated_steps(team, steps, count, rng, in_env)
    monitor = ConsistencyMonitor(team, valuation.graphs) if valuation.value.bracket else None
    returns = batched_returns(model, monitor.watching(played) if monitor else played, count)
    result = evaluation_of(model, team.horizon, valuation.value, returns, team.memory(), cut)
    mismatch = monitor and monitor.mismatch
    if not team.tabulated and result.bracket and not result.is_consistent_with(*result.bracket):
        mismatch = mismatch or MEAN_OUTSIDE_BRACKET.format(result.mean, *result.bracket)
    if mismatch:
        no_value = Value("unknown", reason=mismatch)
        return evaluation_of(model, team.horizon, no_value, returns, team.memory(), cut)
    return result


def _play_in_user_env(
    env: UserEnv,
    team: Team,
    valuation: Valuation,
    cut: Cut | None,
    episodes: int | None,
    rng: np.random.Generator,
) -> Evaluation:
    model = team.model
    steps = cut.steps if cut else team.steps
    controllers = team.native_controllers(rng) if env.is_explored else team.controllers(rng)
    episodes = episodes or default_episodes(model, steps, DEFAULT_PYTHON_STEPS)
    returns, lengths = env.returns(controllers, steps, episodes, rng)
    graphs = valuation.graphs if team.tabulated else None
    cut = cut and cut_after(model, lengths, graphs)  # the env may cut them sooner
    longest = lengths.max()
    in_env = env.is_explored and model.estimated
    result = evaluation_of(
        model, team.horizon, valuation.value, returns, team.memory(), cut, in_env
    )
    can_end = model.simulator.can_end
    # Short episodes that agree with the exact value are fine: the rewards may have ceased.
    if longest < steps and result.agrees is False and not (can_end or cut):
        raise DecPomdpError(
            f"no episode of env lasted more than {longest} steps, but the horizon is {steps}; "
            f"make it longer, or evaluate with horizon={longest}"
        )
    unknown = sum(each.unknown for each in controllers if isinstance(each, NativeController))
    return replace(result, unknown_observations=unknown)


def _model_error(model: Model, team: Team, rng: np.random.Generator) -> float:
    """The standard error that the team's value has because the model was sampled."""
    episodes = episodes_for(team.steps) // (1 if team.batched else UNBATCHED_SLOWDOWN)
    played = [*simulated_steps(team, team.steps, episodes + 2, rng)]
    return error_of_trials(model.flatten(), played, episodes + 2, team.steps, team.native)


def default_episodes(model: Model, horizon: int, steps: int = DEFAULT_COMPILED_STEPS) -> int:
    affordable = episodes_within(model, horizon, steps)
    return min(max(affordable, FEWEST_DEFAULT_EPISODES), MOST_DEFAULT_EPISODES)
