"""A policy's exact value beside a Monte Carlo estimate of it."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.core.errors import DecPomdpError, check_seed, whole_number
from decpomdp.core.files import FilePath
from decpomdp.envs.models.factored.model import factors_of
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.catalog import as_model
from decpomdp.evaluation.adapters import NATIVE, Team, team_of
from decpomdp.evaluation.batches import batched_returns, batched_steps
from decpomdp.evaluation.cutting import Cut, cut_after, cut_of
from decpomdp.evaluation.episodes import as_parallel, env_for, play, roll_out
from decpomdp.evaluation.originals import Original, is_original
from decpomdp.evaluation.valuation import Valuation, rounding, valuation_of
from decpomdp.planners.kernels.types import Meter
from decpomdp.planners.running import interruptible
from decpomdp.planners.values.factored.sampled import Player
from decpomdp.planners.values.sampled import sampled_returns
from decpomdp.planners.values.tables import whole_tables
from decpomdp.policies.graph import Graph
from decpomdp.policies.native import NativeController
from decpomdp.policies.policy import Policy, unwrapped

EPISODES, MOST_EPISODES = 10_000, 100_000_000  # by default; and what 1 GB holds the returns of
COMPILED_STEPS, ENV_STEPS = 10_000_000, 1_000_000  # by default no more, which takes seconds
TEAM = 3  # agents of a factored model take about as long to step as a table does
FEWEST_EPISODES = 30  # by default no fewer, so that their mean is about normal
AGREEMENT = 4  # standard errors: chance passes them once in 16,000 checks
NORMAL_FROM = 5000  # samples: Student's interval is then the normal one, and SciPy is slow to load


@dataclass(frozen=True)
class Evaluation:
    exact: float | None  # None where the policy cannot be tabulated
    exact_deviation: float | None  # the standard deviation of the return, if there is a table
    mean: float
    standard_error: float
    episodes: int
    memory: int | None  # how many observations the policy looks at, if it declares that
    estimated: bool = False  # `exact` then holds for a sampled model only, as do its episodes
    unknown_observations: int = 0  # that the episodes brought, and exploration never met
    bracket: tuple[float, float] | None = None  # it certainly holds the value
    reason: str | None = None  # why `exact` is None, and what would help
    cut: int | None = None  # the steps after which episodes of an infinite horizon were cut
    cut_error: float = 0.0  # the most that this can change their mean

    @property
    def value(self) -> float:
        """The exact value if there is one, and else the mean."""
        return self.mean if self.exact is None else self.exact

    @property
    def interval(self) -> tuple[float, float]:
        """A 95% confidence interval for the value, from the episodes alone."""
        return interval(self.mean, self.standard_error, self.episodes, self.cut_error)

    @property
    def agrees(self) -> bool | None:
        """Whether the mean is within 4 standard errors of the exact value, plus the cut's error.

        Without the exact deviation, a rare event may be to blame if it is not, and so this is None.
        """
        if self.exact is None:
            return None
        # Episodes that all missed a rare event understate the error, so the exact one counts too.
        error = max(self.standard_error, (self.exact_deviation or 0) / math.sqrt(self.episodes))
        slack = self.cut_error + rounding(self.exact)
        if abs(self.mean - self.exact) <= AGREEMENT * error + slack:
            return True
        return None if self.exact_deviation is None else False


class SamplingInterrupted(KeyboardInterrupt):
    """Ctrl-C came during the episodes."""

    exact: tuple[float, float | None] | None = None  # as in a Valuation


@contextlib.contextmanager
def _sampling(exact: tuple[float, float | None] | None) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        stop = SamplingInterrupted()
        stop.exact = exact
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

    Episodes come from the model's simulator, unless a controller has to be called step by step in
    the real env. `env=True` asks for that env in any case, or pass an env of your own. If that is
    the one that the model was explored from, observations are by default native.

    At a horizon of math.inf, episodes are cut where the discount leaves next to nothing, or where
    the env truncates them.
    """
    lasts = getattr(model, "horizon", None)  # an env of ours may stand for the model
    model, rng = as_model(model), np.random.default_rng(check_seed(seed))
    original = Original(env, model) if is_original(env, model) else None
    if horizon is None and not isinstance(unwrapped(policy), Policy):
        horizon = lasts if original else getattr(env, "horizon", lasts)
    episodes = None if episodes is None else whole_number("episodes", episodes, 2, MOST_EPISODES)
    team = team_of(model, policy, horizon, **options_in(env, model, options))
    cut = cut_of(model) if team.horizon == math.inf else None
    steps = cut.steps if cut else team.steps
    users_env = env is not None and not isinstance(env, bool)
    if users_env and not original:
        env = as_parallel(env, model, team.horizon)
    known = valuation_of(team)
    if env in (None, False) and (known.graphs or team.batched()):
        with _sampling(known.exact):
            returns = _simulated(team, known.graphs, steps, episodes, rng)
        return evaluation_of(model, known, returns, team.memory(), cut)

    can_end = model.conditions.terminal is not None
    natives = team.native_controllers(rng) if original else []
    if original:
        episode_of = partial(original.play, natives)
    else:
        env = env if users_env else env_for(model, team.encoding, steps)
        episode_of = partial(play, env, team.controllers(rng), rest=bool(cut) and can_end)
    episodes = episodes or default_episodes(model, steps, ENV_STEPS)
    with _sampling(known.exact):
        returns, lengths = roll_out(episode_of, model.discount, steps, episodes, rng)
    cut, longest = cut and cut_after(model, lengths), lengths.max()  # the env may cut them sooner
    found = evaluation_of(model, known, returns, team.memory(), cut)
    unknown = sum(own.unknown for own in natives if isinstance(own, NativeController))
    if longest < steps and found.agrees is False and not (can_end or cut):  # or rewards have ceased
        raise DecPomdpError(
            f"no episode of env lasted more than {longest} steps, but the horizon is {steps}; "
            f"make it longer, or evaluate with horizon={longest}"
        )
    return replace(found, unknown_observations=unknown)


def _simulated(
    team: Team,
    graphs: list[Graph] | None,
    horizon: int,
    episodes: int | None,
    rng: np.random.Generator,
) -> Floats:
    """A recurrent agent is itself run where it can be, which also checks its graph."""
    model, machines = team.model, team.batched()
    if graphs and not (machines and team.recurrent()):
        count = episodes or default_episodes(model, horizon)
        return interruptible(partial(returns_of, model, graphs, horizon, count, rng))
    count = episodes or default_episodes(model, horizon, ENV_STEPS)
    return batched_returns(model, batched_steps(model, team.machines(), horizon, count, rng), count)


def returns_of(
    model: Model,
    graphs: Sequence[Graph],
    horizon: int,
    episodes: int,
    rng: np.random.Generator,
    meter: Meter,
) -> Floats:
    if network := factors_of(model):
        return Player(network, graphs, horizon, model.discount).returns(episodes, rng, meter)
    return sampled_returns(whole_tables(model), graphs, horizon, episodes, rng, meter)


def options_in(env: Any, model: Model, options: dict[str, Any]) -> dict[str, Any]:
    """In a user's env, a learner gets what that env gives."""
    return ({"observation": NATIVE} if is_original(env, model) else {}) | options


def default_episodes(model: Model, horizon: int, steps: int = COMPILED_STEPS) -> int:
    teams = 1 if model.tabular else math.ceil(len(model.agents) / TEAM)
    return min(max(steps // horizon // teams, FEWEST_EPISODES), EPISODES)


def evaluation_of(
    model: Model, known: Valuation, returns: Floats, memory: int | None, cut: Cut | None = None
) -> Evaluation:
    error = float(returns.std(ddof=1)) / math.sqrt(len(returns))
    value, deviation = known.exact or (None, None)
    found = Evaluation(value, deviation, float(returns.mean()), error, len(returns), memory)
    found = replace(found, cut=cut.steps, cut_error=cut.error) if cut else found
    return replace(found, estimated=model.estimated, bracket=known.bracket, reason=known.reason)


def interval(
    mean: float, standard_error: float, samples: int, bias: float = 0.0
) -> tuple[float, float]:
    """Student's 95% interval, widened by the most that the mean can be biased."""
    if samples >= NORMAL_FROM:
        width = 1.96 * standard_error
    else:
        from scipy.special import stdtrit

        width = float(stdtrit(samples - 1, 0.975)) * standard_error
    return mean - width - bias, mean + width + bias
