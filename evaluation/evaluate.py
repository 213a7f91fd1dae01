"""A policy's exact value beside a Monte Carlo estimate of it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from decpomdp.core.errors import check_seed, whole_number
from decpomdp.core.files import FilePath
from decpomdp.envs.interfaces.parallel import parallel_env
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.catalog import as_model
from decpomdp.evaluation.actors import lineup
from decpomdp.evaluation.automata import team_of
from decpomdp.evaluation.sampling import roll_out, simulate
from decpomdp.planners.values.exact import moments

EPISODES, MOST_EPISODES = 10_000, 100_000_000
COMPILED_STEPS, ENV_STEPS = 10_000_000, 1_000_000  # the default episodes stay within these


@dataclass(frozen=True)
class Evaluation:
    exact: float | None  # None where the policy cannot be tabulated
    exact_deviation: float | None  # the standard deviation of the return
    mean: float
    standard_error: float
    episodes: int
    memory: int | None  # how many observations the policy looks at, if it declares that

    @property
    def value(self) -> float:
        """The exact value if there is one, and else the mean."""
        return self.mean if self.exact is None else self.exact

    @property
    def interval(self) -> tuple[float, float]:
        """A 95% confidence interval for the value, from the episodes alone."""
        return interval(self.mean, self.standard_error, self.episodes)

    @property
    def agrees(self) -> bool | None:
        """Whether the mean is within 4 standard errors of the exact value, plus rounding."""
        if self.exact is None or self.exact_deviation is None:
            return None
        # Episodes that all missed a rare event understate the error, so the exact one counts too.
        error = max(self.standard_error, self.exact_deviation / math.sqrt(self.episodes))
        return abs(self.mean - self.exact) <= 4 * error + 1e-9 * max(abs(self.exact), 1e-3)


def evaluate(
    model: Model | FilePath,
    policy: Any,
    horizon: int | None = None,
    *,
    episodes: int | None = None,
    seed: int = 0,
    env: Any = None,
    **options: Any,
) -> Evaluation:
    """Evaluate a joint policy, in which each agent is given only its own observations.

    The policy is a Policy, "random", a Stable-Baselines3 model or a FiniteMemory, or a dict with
    one for each agent. There it may also be a callable or a controller. The options are:

    - `observation`, `history`, `own_actions`: what callables and controllers are given, as in envs.
    - `deterministic`: a promise that they do not draw at random, which lets them be unrolled for an
      exact value. A policy that gives probabilities then takes its likeliest action.

    Episodes come from a compiled simulator where the policy can be tabulated, and otherwise from
    the real env. `env=True` asks for the real env in any case, or pass a parallel env of your own.
    """
    model, rng = as_model(model), np.random.default_rng(check_seed(seed))
    episodes = None if episodes is None else whole_number("episodes", episodes, 2, MOST_EPISODES)
    players = lineup(model, policy, horizon, **options)
    encoding, automata = players.encoding, players.automata()
    team = automata and team_of(automata)
    exact = moments(model, team, encoding.horizon) if team else None
    compiled = team and env in (None, False)
    steps = COMPILED_STEPS if compiled else ENV_STEPS
    episodes = episodes or min(max(steps // encoding.horizon, 30), EPISODES)
    if team and compiled:
        returns = simulate(model, team, encoding.horizon, episodes, rng)
    else:
        if env is None or isinstance(env, bool):
            env = parallel_env(
                model,
                encoding.horizon,
                observation=encoding.observation,
                history=encoding.history,
                own_actions=encoding.own_actions,
            )
        returns = roll_out(env, players.controllers(rng), model.discount, episodes, rng)
    error = float(returns.std(ddof=1)) / math.sqrt(episodes)
    value, deviation = exact or (None, None)
    return Evaluation(value, deviation, float(returns.mean()), error, episodes, players.memory())


def interval(mean: float, standard_error: float, samples: int) -> tuple[float, float]:
    """Student's 95% interval."""
    if samples >= 5000:  # the normal one is the same to three digits, and SciPy is slow to load
        width = 1.96 * standard_error
    else:
        from scipy.special import stdtrit

        width = float(stdtrit(samples - 1, 0.975)) * standard_error
    return mean - width, mean + width
