"""The default planner on large factored models, beside rules of thumb and a deep learner.

    python benchmarks/large.py [problems] [families] [scale] [learner] [OPTIONS]

Seeds 0 to 9 of the families are for tuning. The part learner needs PyTorch.
"""

import itertools

from common import marked, measured, parser_for, run_each, seconds, table
from large_families import FAMILIES, case_of
from large_problems import PROBLEMS
from proving_ground import seeds

import decpomdp

EPISODES = 100_000
LONGER = 10  # times the planner's seconds, for the learner
SPARE_SHARE = 0.04  # of the members of cracks
CRACKS = """model = decpomdp.load("cracks", members={members}, spare={spare})
decpomdp.solve("cracks", 30, effort=0.05)  # loads the kernels
found = decpomdp.solve(model, 30)
print(found.value, found.value_error, found.upper_bound, found.seconds)"""


def sampled(case, policy, episodes=EPISODES):
    """From episodes that no planner has seen."""
    found = decpomdp.evaluate(case.model, policy, episodes=episodes, effort=0.01, seed=1)
    return found.mean, found.standard_error


def planned(case, options, **limits):
    found = decpomdp.solve(case.model, case.horizon, threads=options.threads, **limits)
    return found, marked(*sampled(case, found))


def problems(options):
    """with the time limit, and with default effort"""
    row = table("problem", "rule of thumb", "planned", "bound", "default effort", "its seconds")
    for name in options.problems or PROBLEMS:
        case = PROBLEMS[name]()
        (timed, value), (usual, usual_value) = (
            planned(case, options, time_limit=limit) for limit in (options.seconds, None)
        )
        rule = marked(*sampled(case, case.rule_of_thumb()))
        row(name, rule, value, f"{timed.upper_bound:.2f}", usual_value, f"{usual.seconds:.0f}")


def families(options):
    """generated models, with the time limit"""
    row = table("family", "seed", "agents", "rule of thumb", "planned", "bound")
    for name, seed in itertools.product(options.families, options.seeds):
        case = case_of(name, seed)
        found, value = planned(case, options, time_limit=options.seconds)
        rule = marked(*sampled(case, case.rule_of_thumb()))
        row(name, seed, len(case.model.agents), rule, value, f"{found.upper_bound:.2f}")


def scale(options):
    """cracks with default effort, each in a process of its own"""
    row = table("members", "rule of thumb", "planned", "bound", "seconds", "peak MB")
    for members in (50, 500):
        spare = int(SPARE_SHARE * members)
        words, peak = measured(CRACKS.format(members=members, spare=spare))
        value, error, bound, took = map(float, words)
        case = PROBLEMS["cracks"](members, spare)
        rule = marked(*sampled(case, case.rule_of_thumb(), EPISODES // 10))
        row(members, rule, marked(value, error), f"{bound:.2f}", f"{took:.0f}", f"{peak:.0f}")


def learner(options):
    """the planner with the time limit, and MAPPO with ten times as long; each has one thread"""
    import mappo

    row = table("problem", "planned", "MAPPO", "its million steps")
    for name in options.problems or ("cracks", "rock_sample"):
        case = PROBLEMS[name]()
        found = decpomdp.solve(case.model, case.horizon, time_limit=options.seconds, threads=1)
        steps, *value = mappo.train(case.model, case.horizon, LONGER * options.seconds)
        row(name, marked(*sampled(case, found)), marked(*value), f"{steps / 1e6:.1f}")


def main():
    parser = parser_for((problems, families, scale, learner), __doc__)
    add = parser.add_argument
    add("--problems", nargs="+", choices=PROBLEMS, help="by default all, and for learner two")
    add("--families", nargs="+", choices=FAMILIES, default=FAMILIES, help="by default all")
    add("--seeds", type=seeds, default="100-101", help="one, or a range (%(default)s)")
    add("--seconds", type=seconds, default=60.0, help="for the planner (%(default)s)")
    add("--threads", type=int, help="for problems and families; by default all cores")
    options = parser.parse_args()
    decpomdp.solve("cracks", 30, effort=0.05)
    run_each(options.parts, options)


if __name__ == "__main__":
    main()
