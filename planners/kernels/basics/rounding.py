"""Tolerances, and why a bound that is computed in floating point is still a bound.

A value is a sum of rewards, each times a product of probabilities. Rounding changes each such term
by a small share of itself, and so does treating two `close` numbers as one. So all errors together
are a small share of the policy's magnitude, its expected sum of absolute rewards.

Bounds and proofs therefore run on *raised* rewards, r + margin |r|, where the margin exceeds that
share. Whatever they compute for a policy is then at least its true value, however far apart the
model's numbers lie. This needs two things of their code: tolerances are relative, and no sum is
updated by taking a term out again.
"""

from decpomdp.core.arrays import Floats
from decpomdp.planners.kernels.basics.indices import outcomes_of
from decpomdp.planners.kernels.jit import inlined, leaf
from decpomdp.planners.kernels.types import Tables

ROUNDING = 2.0**-46  # numbers that differ by a smaller share count as equal: over 100 roundings
# One step may treat close numbers as equal three times for each of 16 agents, and again when it
# looks up earlier results.
MARGIN_PER_STEP = 70 * ROUNDING
# The exact search takes no more steps. Later steps merge nothing, and plain sums lose far less.
LONGEST_SEARCH = 1000


def margin_for(horizon: int) -> float:
    """Return the share of their size by which rewards are raised for bounds at this horizon."""
    return MARGIN_PER_STEP * min(horizon, LONGEST_SEARCH)


def gains(value: float, rival: float, steps: int = 1) -> bool:
    """Return whether a value over so many steps exceeds its rival by more than rounding could."""
    return value - margin_for(steps) * abs(value) > rival


@inlined
def beats(value: float, rival: float) -> bool:
    """Return whether a value exceeds its rival by more than the rounding of one sum."""
    return value * (1 - ROUNDING if value > 0 else 1 + ROUNDING) > rival


@inlined
def close(one: float, other: float) -> bool:
    """Return whether two numbers are equal up to rounding."""
    return abs(one - other) <= ROUNDING * abs(one)


@leaf
def raise_rewards(tables: Tables, margin: float, raised: Floats) -> None:
    """Write R(s, a) + margin * E[|r|] into raised[joint action, state]."""
    for joint_action in range(len(raised)):
        for state in range(len(tables.start)):
            magnitude = 0.0
            for outcome in outcomes_of(tables, joint_action, state):
                magnitude += tables.probability[outcome] * abs(tables.outcome_reward[outcome])
            raised[joint_action, state] = tables.reward[joint_action, state] + margin * magnitude
