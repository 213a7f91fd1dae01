"""A policy's exact value beside a Monte Carlo estimate of it."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from decpomdp.core.errors import DecPomdpError, check_seed, whole_number
from decpomdp.core.files import FilePath
from decpomdp.envs.models.factored.model import flat_if_possible
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.catalog import as_model
from decpomdp.envs.wrappers import is_env, layers_of
from decpomdp.evaluation.episodes import episodes_within, steps_of
from decpomdp.evaluation.outside import OutsideEnv
from decpomdp.evaluation.result import Evaluation, evaluation_of, with_model_error
from decpomdp.evaluation.teams import Team, is_original, team_of
from decpomdp.evaluation.valuation import Valuation, valuation_of
from decpomdp.evaluation.witness import Witness
from decpomdp.planners.running import interruptible
from decpomdp.planners.values.batches import batched_returns
from decpomdp.planners.values.cutting import Cut, cut_after, cut_of
from decpomdp.planners.values.held_out import episodes_for, error_of_trials
from decpomdp.planners.values.sampled import returns_of
from decpomdp.planners.values.value import Value
from decpomdp.policies.native import NativeController
from decpomdp.policies.policy import Policy, unwrapped

EPISODES, MOST_EPISODES = 10_000, 100_000_000  # by default; and what 1 GB holds the returns of
COMPILED_STEPS, ENV_STEPS = 10_000_000, 1_000_000  # by default no more, which takes seconds
FEWEST_EPISODES = 30  # by default no fewer, so that their mean is about normal
SLOWER = 5  # a team that is played one by one gets so many times fewer to find its model_error
BELIED = (
    "episodes of the policy itself earn {:.6g}, and our table of it from {:.6g} to {:.6g}. It may "
    "draw at random in a way that its probabilities do not show"
)


class SamplingInterrupted(KeyboardInterrupt):
    """Ctrl-C came during the episodes."""

    exact: tuple[float, float | None] | None = None  # the mean and the standard deviation


@contextlib.contextmanager
def _sampling(value: Value) -> Iterator[None]:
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

    The policy is a Policy, its file or its Solution, "random", a Stable-Baselines3 model, a
    FiniteMemory or a Recurrent, or a dict with one for each agent. There it may also be a callable
    or a controller. The options are:

    - `observation`, `history`, `own_actions`: what callables and controllers are given, as in envs.
      With `observation="native"` they see and act as in the model's own rules or env.
    - `deterministic`: a promise that they do not draw at random, which lets them be unrolled for an
      exact value. A policy that gives probabilities then takes its likeliest action.
    - `effort`: multiplies the limits on time and memory for an exact value or a bracket.

    Episodes call the policy itself at every step, and if they belie an exact value there is none.
    They come from the model's simulator, or from our env of it if `env` is True. Or pass an env of
    your own. If that is the one that the model was explored from, observations are by default
    native. Without it, an estimated model gives values by the trials that it has held out.

    At a horizon of math.inf, episodes are cut where the discount leaves next to nothing, or where
    the env truncates them.
    """
    source, rng = model, np.random.default_rng(check_seed(seed))
    model = as_model(source)
    if horizon is None and not isinstance(unwrapped(policy), Policy):
        horizon = (None if is_original(env, model) else _horizon_of(env)) or _horizon_of(source)
    episodes = None if episodes is None else whole_number("episodes", episodes, 2, MOST_EPISODES)
    team = team_of(model.for_values, policy, horizon, env=env, **options)
    cut = cut_of(model) if team.horizon == math.inf else None
    outside = None if env in (None, True, False) else OutsideEnv(env, team.model, team.horizon)
    known = valuation_of(team)
    with _sampling(known.value):
        if outside:
            found = _in_users_env(outside, team, known, cut, episodes, rng)
        else:
            found = _in_model(team, known, cut, episodes, rng, in_env=bool(env))
        if model.estimated and (found.bracket or not found.in_env):
            found = with_model_error(found, _model_error(model, team, rng))
    return replace(found, greedy=team.made_greedy)


def _horizon_of(source: Any) -> float | None:
    """An env may stand for the model. Where it cuts its episodes short, either could be meant."""
    layers = layers_of(source)
    horizon = next(filter(None, (getattr(layer, "horizon", None) for layer in layers)), None)
    limits = [getattr(getattr(layers[-1], "episode", source), "max_cycles", None)]
    limits += [getattr(layer, "__dict__", {}).get("_max_episode_steps") for layer in layers]
    cycles = min((limit for limit in limits if isinstance(limit, int)), default=math.inf)
    if is_env(source) and horizon and cycles < horizon < math.inf:
        raise DecPomdpError(
            f"this env has the horizon {horizon}, and cuts its episodes after {cycles} steps; pass "
            "the one that is meant as the horizon"
        )
    return horizon


def _in_model(
    team: Team,
    known: Valuation,
    cut: Cut | None,
    episodes: int | None,
    rng: np.random.Generator,
    in_env: bool,
) -> Evaluation:
    model, steps = team.model, cut.steps if cut else team.steps
    if team.tabulated and known.graphs and not in_env:
        count = episodes or default_episodes(model, steps)
        play = partial(returns_of, flat_if_possible(model), known.graphs, steps, count, rng)
        returns = interruptible(play)
        return evaluation_of(model, team.horizon, known.value, returns, team.memory(), cut)
    count = episodes or default_episodes(model, steps, ENV_STEPS)
    played = steps_of(team, steps, count, rng, in_env)
    witness = Witness(team, known.graphs) if known.value.bracket else None
    returns = batched_returns(model, witness.watching(played) if witness else played, count)
    found = evaluation_of(model, team.horizon, known.value, returns, team.memory(), cut)
    objection = witness and witness.objection
    if not team.tabulated and found.bracket and not found.reaches(*found.bracket):
        objection = objection or BELIED.format(found.mean, *found.bracket)
    if objection:
        belied = Value("unknown", reason=objection)
        return evaluation_of(model, team.horizon, belied, returns, team.memory(), cut)
    return found


def _in_users_env(
    env: OutsideEnv,
    team: Team,
    known: Valuation,
    cut: Cut | None,
    episodes: int | None,
    rng: np.random.Generator,
) -> Evaluation:
    model, steps = team.model, cut.steps if cut else team.steps
    controllers = team.native_controllers(rng) if env.original else team.controllers(rng)
    episodes = episodes or default_episodes(model, steps, ENV_STEPS)
    returns, lengths = env.returns(controllers, steps, episodes, rng)
    cut, longest = cut and cut_after(model, lengths), lengths.max()  # the env may cut them sooner
    in_env = env.original and model.estimated
    found = evaluation_of(model, team.horizon, known.value, returns, team.memory(), cut, in_env)
    can_end = model.conditions.terminal is not None
    if longest < steps and found.agrees is False and not (can_end or cut):  # or rewards have ceased
        raise DecPomdpError(
            f"no episode of env lasted more than {longest} steps, but the horizon is {steps}; "
            f"make it longer, or evaluate with horizon={longest}"
        )
    unknown = sum(each.unknown for each in controllers if isinstance(each, NativeController))
    return replace(found, unknown_observations=unknown)


def _model_error(model: Model, team: Team, rng: np.random.Generator) -> float:
    episodes = episodes_for(team.steps) // (1 if team.batched else SLOWER)
    steps = [*steps_of(team, team.steps, episodes + 2, rng)]
    return error_of_trials(model.flatten(), steps, episodes + 2, team.steps, team.native)


def default_episodes(model: Model, horizon: int, steps: int = COMPILED_STEPS) -> int:
    return min(max(episodes_within(model, horizon, steps), FEWEST_EPISODES), EPISODES)
