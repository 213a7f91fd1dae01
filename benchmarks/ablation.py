"""What each move of the default planner earns: the planner is run with one switched off at a time.

    python benchmarks/ablation.py [finite] [long] [infinite] [factored] [--seeds 100-102]

Every run gets the same counted work, so the figures repeat. A loss is a share of the distance from
the random policy's value to the best that any run found. The row for another seed shows the noise.
"""

import contextlib
import math
import statistics
from functools import partial
from unittest.mock import patch

from common import parser_for, run_each, table
from families import FAMILIES
from networks import SHAPES, network
from proving_ground import seeds, shortfall

import decpomdp
from decpomdp.planners.algorithms.controller_search import schedule as controllers
from decpomdp.planners.algorithms.factored_search import search as factored_search
from decpomdp.planners.algorithms.layer_search import schedule as layers
from decpomdp.planners.algorithms.layer_search.horizons import PolicyPool
from decpomdp.planners.algorithms.proof_search import ProofSearch

NOTABLE = 0.001  # the least difference that counts as better or worse
NEVER = 1e-300  # the odds of a move that is switched off


def without_odds(module, moves):
    return {move: partial(patch.dict, module.ODDS, {move: NEVER}) for move in moves}


def without_method(owner, method):
    return partial(patch.object, owner, method, return_value=None)


def report(models, horizon, switches, **options):
    def values(switch=contextlib.nullcontext, seed=0):
        with switch():
            return [decpomdp.solve(model, horizon, seed=seed, **options).value for model in models]

    found = {"nothing": values(), "nothing, with another seed": values(seed=1)}
    found |= {name: values(switch) for name, switch in switches.items()}
    best = [*map(max, *found.values())]
    random = [decpomdp.evaluate(model, "random", horizon, episodes=500).value for model in models]
    losses = {name: [*map(shortfall, earned, best, random)] for name, earned in found.items()}
    row = table("switched off", "mean loss", f"worse, of {len(models)}", "better", "worst change")
    for name, loss in losses.items():
        changes = [ours - usual for ours, usual in zip(loss, losses["nothing"], strict=True)]
        worse = sum(change > NOTABLE for change in changes)
        better = sum(change < -NOTABLE for change in changes)
        row(name, f"{statistics.mean(loss):.2%}", worse, better, f"{max(changes):z.1%}")


def generated(chosen):
    return [family.model(seed) for family in FAMILIES.values() for seed in chosen]


def finite(chosen):
    """horizon 30, with half the default effort"""
    switches = without_odds(layers, [move for move in layers.ODDS if move != "unrolled_fold"])
    switches["catch_up"] = without_method(PolicyPool, "new_leader")
    switches["the exact search"] = without_method(ProofSearch, "next_job")
    report(generated(chosen), 30, switches, effort=0.5)


def long(chosen):
    """horizon 500, with a fifth of the default effort and the first seed alone"""
    switches = without_odds(layers, ["tile", "unrolled_fold", "splice"])
    report(generated(chosen[:1]), 500, switches, effort=0.2)


def infinite(chosen):
    """discount 0.95, with a tenth of the default effort"""
    models = [model.with_discount(0.95) for model in generated(chosen)]
    switches = without_odds(controllers, controllers.ODDS)
    report(models, math.inf, switches, effort=0.1)


def factored(chosen):
    """networks of 24 agents at horizon 5, with half the default effort"""
    perturbations = factored_search.PERTURBATIONS
    switches = {
        move.__name__: partial(
            patch.object,
            factored_search,
            "PERTURBATIONS",
            [other for other in perturbations if other is not move],
        )
        for move in perturbations
    }
    models = [network(shape, 24, seed) for shape in SHAPES for seed in chosen]
    report(models, 5, switches, effort=0.5)


if __name__ == "__main__":
    parser = parser_for((finite, long, infinite, factored), __doc__)
    parser.add_argument("--seeds", type=seeds, default="100-102")
    arguments = parser.parse_args()
    run_each(arguments.parts, arguments.seeds)
