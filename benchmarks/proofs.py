"""How long maa takes to prove an optimum, and how tight the bounds get in a minute."""

from common import run_parts, table, warm_up

import decpomdp

PROOFS = {
    "tiger": 8,
    "broadcast": 25,
    "recycling": 15,
    "grid_small": 5,
    "fire_fighting": 4,
    "mars": 6,
    "box_pushing": 4,
}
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


def optima():
    """maa with a limit of a minute"""
    row = table("problem", "horizon", "value", "proven", "seconds")
    for name, horizon in PROOFS.items():
        solution = decpomdp.solve(name, horizon, "maa", time_limit=60)
        row(
            name,
            horizon,
            f"{solution.value:.6f}",
            "yes" if solution.optimal else "NO",
            f"{solution.seconds:.2f}",
        )


def bounds():
    """bound with a limit of a minute, beside the value that anytime finds in half of one"""
    row = table("problem", "horizon", "MDP", "POMDP", "r up to 2", "in a minute", "value", "gap")
    for name, horizon in BOUNDS.items():
        found = decpomdp.bound(name, horizon, time_limit=60)
        shallow = decpomdp.solve(name, horizon, "baga").upper_bound
        value = decpomdp.solve(name, horizon, time_limit=30).value
        figures = (found.parts["mdp"], found.parts["pomdp"], shallow, found.upper_bound, value)
        gap = (found.upper_bound - value) / abs(value)
        row(name, horizon, *(f"{figure:.2f}" for figure in figures), f"{gap:.2%}")


if __name__ == "__main__":
    warm_up()
    run_parts(optima, bounds)
