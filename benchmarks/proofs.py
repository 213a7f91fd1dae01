"""How long maa takes to prove an optimum, and how far the classic planners reach."""

from common import run_parts, table, warm_up

import decpomdp

PROOFS = {
    "tiger": (10, 11),
    "broadcast": (100,),
    "recycling": (50,),
    "grid_small": (6,),
    "grid_corners": (6,),
    "fire_fighting": (6,),
    "mars": (9, 10),
    "box_pushing": (6,),
}
FURTHER = {"tiger": (12,), "grid_small": (7,)}
REACH = [  # planner, problem, horizon, options
    ("dp", "broadcast", 4, {}),
    ("dp", "tiger", 3, {}),
    ("pbdp", "tiger", 3, {"exact": True}),
    ("pbdp", "broadcast", 30, {}),
    ("jesp", "tiger", 7, {}),
    ("jesp", "box_pushing", 4, {}),
    ("baga", "box_pushing", 1000, {}),
]


def prove(cases, limit):
    row = table("problem", "horizon", "value", "upper bound", "proven", "seconds")
    for name, horizons in cases.items():
        for horizon in horizons:
            found = decpomdp.solve(name, horizon, "maa", time_limit=limit)
            figures = (f"{figure:.6f}" for figure in (found.value, found.upper_bound))
            row(name, horizon, *figures, "yes" if found.optimal else "NO", f"{found.seconds:.2f}")


def optima():
    """maa with a limit of two minutes"""
    prove(PROOFS, 120)


def further():
    """maa with a limit of five minutes"""
    prove(FURTHER, 300)


def reach():
    """the classic planners, with a limit of a minute"""
    row = table("planner", "problem", "horizon", "value", "optimal", "seconds")
    for planner, name, horizon, options in REACH:
        found = decpomdp.solve(name, horizon, planner, time_limit=60, **options)
        label, proven = ", ".join([planner, *options]), "yes" if found.optimal else ""
        row(label, name, horizon, f"{found.value:.4f}", proven, f"{found.seconds:.2f}")


if __name__ == "__main__":
    warm_up()
    run_parts(optima, further, reach)
