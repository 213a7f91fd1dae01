"""Lowering a bound that is a smoothed function of prices."""

from collections.abc import Callable, Iterable
from typing import Any, cast

from decpomdp.core.arrays import Floats
from decpomdp.planners.budget import Budget

REMEMBERED_STEPS = 8  # of L-BFGS

Smoothed = Callable[[Floats, float], tuple[float, Floats]]  # the value and the gradient


def descend(
    smoothed: Smoothed, point: Floats, temperatures: Iterable[float], rounds: int, budget: Budget
) -> Floats:
    """Take so many rounds of L-BFGS at each temperature, or fewer if the budget ends."""
    from scipy.optimize import minimize  # slow to load, and tables do not need it

    def stop_in_time(_: Floats) -> None:
        if budget.used >= 1:
            raise StopIteration

    options = {"maxfun": rounds, "maxcor": REMEMBERED_STEPS}
    settings: Any = {
        "method": "L-BFGS-B",
        "jac": True,
        "callback": stop_in_time,
        "options": options,
    }
    for temperature in temperatures:
        if budget.used < 1:
            point = minimize(cast(Any, smoothed), point, (temperature,), **settings).x
    return point
