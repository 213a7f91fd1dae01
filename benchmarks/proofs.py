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
    """horizon 100"""
    row = table("problem", "MDP", "POMDP", "r up to 2", "in a minute")
    for name in ("box_pushing", "mars", "recycling", "broadcast", "tiger"):
        found = decpomdp.bound(name, 100, time_limit=60)
        shallow = decpomdp.solve(name, 100, "baga").upper_bound
        figures = (found.parts["mdp"], found.parts["pomdp"], shallow, found.upper_bound)
        row(name, *(f"{figure:.2f}" for figure in figures))


if __name__ == "__main__":
    warm_up()
    run_parts(optima, bounds)
