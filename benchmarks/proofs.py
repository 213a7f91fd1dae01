"""How long maa takes to prove an optimum, and how tight the bounds get in a minute."""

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
BOUNDS = {
    "tiger": 100,
    "broadcast": 100,
    "recycling": 100,
    "grid_small": 100,
    "grid_corners": 100,
    "box_pushing": 100,
    "mars": 100,
    "fire_fighting": 100,
    "maintenance": 20,
}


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


def bounds():
    """bound with a limit of a minute, beside the value that anytime finds in 10 s"""
    row = table("problem", "horizon", "MDP", "POMDP", "r up to 2", "in a minute", "value", "gap")
    for name, horizon in BOUNDS.items():
        found = decpomdp.bound(name, horizon, time_limit=60)
        shallow = decpomdp.solve(name, horizon, "baga").upper_bound
        value = decpomdp.solve(name, horizon, time_limit=10).value
        figures = (found.parts["mdp"], found.parts["pomdp"], shallow, found.upper_bound, value)
        gap = (found.upper_bound - value) / abs(value)
        row(name, horizon, *(f"{figure:.2f}" for figure in figures), f"{gap:.2%}")


if __name__ == "__main__":
    warm_up()
    run_parts(optima, further, bounds)
