"""Why a bound that is computed in floating point is still a bound.

A value is a sum of rewards, each times a product of probabilities. Rounding changes each such term
by a small share of itself, and so does treating two `close` numbers as one. So all errors together
are a small share of the policy's magnitude, its expected sum of absolute rewards.

Bounds and proofs therefore run on *raised* rewards, r + margin |r|, where the margin exceeds that
share. Whatever they compute for a policy is then at least its true value, however far apart the
model's numbers lie. This needs two things of their code: tolerances are relative, and no sum is
updated by taking a term out again.
"""

from decpomdp.core.arrays import Floats
from decpomdp.planners.kernels.indices import outcomes_of
from decpomdp.planners.kernels.jit import inlined, leaf
from decpomdp.planners.kernels.types import Tables

ROUNDING = 2.0**-46  # numbers that differ by a smaller share count as equal: over 100 roundings
MARGIN_A_STEP = 70 * ROUNDING  # a step merges for each of 16 agents thrice, and looks up results
LONGEST_SEARCH = 1000  # steps. Later ones merge nothing, and plain sums lose far less


def margin_for(horizon: int) -> float:
    return MARGIN_A_STEP * min(horizon, LONGEST_SEARCH)


def gains(value: float, rival: float, steps: int = 1) -> bool:
    """Whether a value over so many steps is higher by more than their rounding."""
    return value - margin_for(steps) * abs(value) > rival


@inlined
def beats(value: float, rival: float) -> bool:
    """By more than the rounding of one sum."""
    return value * (1 - ROUNDING if value > 0 else 1 + ROUNDING) > rival


@inlined
def close(one: float, other: float) -> bool:
    return abs(one - other) <= ROUNDING * abs(one)


@leaf
def raise_rewards(tables: Tables, margin: float, raised: Floats) -> None:
    for joint_action in range(len(raised)):
        for state in range(len(tables.start)):
            size = 0.0
            for outcome in outcomes_of(tables, joint_action, state):
                size += tables.probability[outcome] * abs(tables.outcome_reward[outcome])
            raised[joint_action, state] = tables.reward[joint_action, state] + margin * size
