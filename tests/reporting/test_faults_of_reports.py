"""Ways to a wrong number or to lost work: in judging, tables, commands and task.offer."""

import csv
import json
import math
import random
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from conftest import SAMPLES, refused
from gymnasium.spaces import Discrete
from pettingzoo import ParallelEnv

import decpomdp
from decpomdp.planners.graphs import random_graph
from decpomdp.planners.solving import PLANNERS
from decpomdp.policies.graph import controller

TIGER_4 = 4.802755  # the published optimum at horizon 4
LISTEN = decpomdp.FiniteMemory(lambda step, seen: [1, 0, 0])
LISTENERS = {"agent_0": lambda seen: 0, "agent_1": lambda seen: 0}
MINT = """agents: 2
discount: 1
values: reward
states: 1
start: uniform
actions:
2
2
observations:
1
1
T: * : uniform
O: * : uniform
R: 1 1 : * : * : * : 1500
"""


def tiger_step(listen, left, right):
    """The mean reward where both agents draw so, whatever they have heard."""
    rewards = np.array([[-2, -46, -46], [-46, -15, -100], [-46, -100, -15]])
    return np.array([listen, left, right]) @ rewards @ [listen, left, right]


def named(comparison, name):
    return next(row for row in comparison.rows if row.name.startswith(name))


# A policy that draws at random only now and then.

SLIP = 0.002  # the chance of opening the left door, in the place of listening


def assert_slips_count(policy, **options):
    truth = 3 * tiger_step(1 - SLIP, SLIP, 0)
    found = decpomdp.evaluate("tiger", policy, 3, episodes=30_000, **options)
    assert abs(found.value - truth) <= 4 * found.value_error < 1
    assert (found.exact, found.bracket) == (None, None)


def test_finite_memory_that_rarely_draws():
    """Episodes run the policy itself and earn -6.53, and no other value is confirmed as exact."""
    rng = random.Random(1)
    assert_slips_count(
        decpomdp.FiniteMemory(lambda step, seen: [0, 1, 0] if rng.random() < SLIP else [1, 0, 0])
    )


def test_recurrent_that_rarely_draws():
    """Episodes run the policy itself and earn -6.53, and no other value is confirmed as exact."""
    rng = np.random.default_rng(1)
    assert_slips_count(
        decpomdp.Recurrent(
            lambda seen, memory: (np.eye(3)[1 * (rng.random(len(seen)) < SLIP)], memory)
        )
    )


def test_function_that_rarely_draws():
    """Episodes run the function itself and earn -6.53, which belies the promise of
    deterministic=True."""
    rng = random.Random(1)
    assert_slips_count(
        dict.fromkeys(LISTENERS, lambda seen: int(rng.random() < SLIP)), deterministic=True
    )


def test_finite_memory_that_fills_one_array_again_and_again():
    row = np.zeros(3)

    def policy(step, seen):
        row[:] = np.eye(3)[2 - seen[0] if step else 0]
        return row

    reused, copied = (
        decpomdp.evaluate("tiger", decpomdp.FiniteMemory(function), 2, episodes=100).exact
        for function in (policy, lambda step, seen: policy(step, seen).copy())
    )
    assert reused == copied == pytest.approx(-2 + 0.85**2 * 20 - 0.15**2 * 50 - 0.255 * 100)


# A comparison's rows.


def test_deterministic_does_not_change_a_stochastic_row_in_silence(tmp_path):
    """A uniform policy is worth -138.67, unless the table says that its likeliest actions were
    judged."""
    policies = {
        "listeners": LISTENERS,
        "uniform": decpomdp.FiniteMemory(lambda step, seen: [1 / 3] * 3),
    }
    found = decpomdp.compare(
        "tiger", 3, policies, planners=[], best_known=False, episodes=100, deterministic=True
    )
    assert (named(found, "uniform").greedy, named(found, "listeners").greedy) == (True, False)
    assert "uniform (greedy): its likeliest actions were judged" in str(found)
    for name in ("paper.csv", "paper.md", "paper.tex"):
        found.save(tmp_path / name, paper=True)
        assert "uniform (greedy)" in (tmp_path / name).read_text(encoding="utf-8")


def test_value_lies_in_its_own_bracket():
    """A bracket certainly holds the value, so the row's value lies in it."""

    def step(seen, memory):  # it remembers everything, and heeds none of it
        return np.tile([0.998, 0.001, 0.001], (len(seen), 1)), 7 * memory + seen[:, :6] @ np.c_[1:7]

    policy = decpomdp.Recurrent(step, memory=np.zeros(1), own_actions=True)
    found = decpomdp.compare(
        "tiger", 8, {"mine": policy}, planners=[], best_known=False, episodes=30, effort=0.01
    )
    row, truth = named(found, "mine"), 8 * tiger_step(0.998, 0.001, 0.001)
    low, high = row.bracket
    assert low <= truth <= high
    assert low <= row.value <= high


def test_added_comparisons_share_their_regret():
    """Listening earns -8, so beside a planner's 4.80 its regret is 12.80."""
    first = decpomdp.compare(
        "tiger", 4, {"listen": LISTEN}, planners=[], best_known=-8, episodes=100
    )
    second = decpomdp.compare(
        "tiger", 4, planners=[{"name": "anytime", "threads": 1}], episodes=100
    )
    assert named(first + second, "listen").regret == pytest.approx(TIGER_4 + 8, abs=1e-4)
    third = decpomdp.compare(
        "tiger", 4, {"late": LISTEN}, planners=[], best_known=False, episodes=100
    )
    for row in (third + first + second).rows:
        assert (row.best_known, row.upper_bound) == pytest.approx((TIGER_4, TIGER_4))
        assert (row.score == 1) == (row.name == "anytime threads=1")


def test_a_best_known_value_above_the_bound_makes_no_regret():
    with pytest.warns(UserWarning, match="best_known is given as 50"):
        found = decpomdp.compare("tiger", 2, {"listen": LISTEN}, planners=[], best_known=50)
    assert named(found, "listen").regret is None


def test_a_planner_that_fails_on_one_seed_has_no_row(monkeypatch):
    def plan(task):
        if task.rng.integers(2):
            raise MemoryError("too unlucky")
        task.offer(random_graph(task.tables, task.horizon, 1, task.rng))

    monkeypatch.setitem(PLANNERS, "moody", plan)
    with pytest.warns(UserWarning, match="moody has no row at horizon 2, as it failed on seed"):
        found = decpomdp.compare("tiger", 2, planners=["moody", "baga"], seeds=6, episodes=10)
    assert [row.name for row in found.rows] == ["random", "baga"]
    assert "moody has no row" in str(found)


# A CSV file marks what is not exact.


class Lift(ParallelEnv):
    possible_agents = ("ann", "bo")

    def action_space(self, agent):
        return Discrete(2)

    def state(self):
        return 0

    def reset(self, seed=None, options=None):
        self.agents = [*self.possible_agents]
        return dict.fromkeys(self.agents, 0), {}

    def step(self, actions):
        return tuple(
            dict.fromkeys(self.agents, result)
            for result in (0, int(all(actions.values())), False, False, {})
        )


def lift(estimated):
    return decpomdp.Model.from_env(Lift, 2, deterministic=not estimated, samples=100, processes=1)


def paper_csv(folder, model, horizon, policy, **options):
    found = decpomdp.compare(
        model, horizon, {"mine": policy}, planners=[], best_known=False, episodes=100, **options
    )
    found.save(folder / "paper.csv", paper=True)
    return (folder / "paper.csv").read_text(encoding="utf-8")


def cells_of(cli, sweep):
    Path("study.toml").write_text(sweep)
    cli("sweep", "study.toml", "--output", "study", "--processes", 1)
    return [*csv.DictReader(Path("study/cells.csv").read_text(encoding="utf-8").splitlines())]


def test_paper_csv_marks_a_sampled_value(tmp_path):
    """A mean of episodes does not read just as an exact value of the same size does."""
    assert paper_csv(tmp_path, "tiger", 2, LISTENERS) != paper_csv(tmp_path, "tiger", 2, LISTEN)


def test_paper_csv_marks_an_estimated_model(tmp_path):
    """Values in an estimated model do not read just as those in a certain model do."""
    policy = decpomdp.FiniteMemory(lambda step, seen: [0, 1])
    assert paper_csv(tmp_path, lift(estimated=True), 2, policy) != paper_csv(
        tmp_path, lift(estimated=False), 2, policy
    )


def test_cells_csv_marks_an_estimated_model(cli):
    lift(estimated=True).save("a.npz")
    lift(estimated=False).save("b.npz")
    sweep = 'problems = ["a.npz", "b.npz"]\nhorizons = [2]\nplanners = ["anytime"]\nepisodes = 100'
    assert [cell["kind"] for cell in cells_of(cli, sweep)] == ["estimated", "exact"]


def test_cells_csv_marks_a_sampled_value(cli):
    """The value of a large team at an infinite horizon is a mean of episodes."""
    sweep = 'problems = [{name = "fire_fighting_graph", agents = 20}]\nhorizons = [inf]\n'
    sweep += 'discount = 0.5\nplanners = ["anytime"]\nepisodes = 100\ntime_limit = 0.5'
    (cell,) = cells_of(cli, sweep)
    assert (cell["kind"], float(cell["value_error"]) > 0) == ("sampled", True)


# Lists of results.


def table_of(cli, results, status=0):
    """The rows, or the message of a refusal."""
    Path("mint.dpomdp").write_text(MINT)
    Path("results.csv").write_text(results, encoding="utf-8")
    printed = cli(
        "table", "results.csv", "--episodes", 100, "--output", "table.json", status=status
    )
    return printed if status else json.loads(Path("table.json").read_text())["rows"]


def listed(separator, *values):
    lines = [("problem", "horizon", "method", "value")]
    lines += [("mint.dpomdp", "1", "theirs", value) for value in values]
    return "".join(separator.join(line) + "\n" for line in lines)


@pytest.mark.parametrize(
    ("separator", "values", "meant"),
    [
        (";", ["987,5", "1.000"], [987.5, 1000]),
        (";", ["1.000", "1.234,5", "1\N{NO-BREAK SPACE}100"], [1000, 1234.5, 1100]),
        (";", ["987.5", "1.000", "1,200.5"], [987.5, 1, 1200.5]),
        (";", ["4,803"], [4.803]),
        ("\t", ["987,5", "1.000"], [987.5, 1000]),
        (",", ['"987,5"', "1.000"], [987.5, 1000]),
        (",", ["987.5", '"1,000"', "1.000"], [987.5, 1000, 1]),
        (",", ["1.000"], [1]),
    ],
)
def test_thousands_are_not_read_as_decimals(cli, separator, values, meant):
    assert table_of(cli, listed(separator, *values))[-1]["values"] == meant


@pytest.mark.parametrize(
    ("separator", "values"),
    [(";", ["1.000"]), (",", ['"1,000"']), (";", ["1.000", "2,5", "3.5"])],
)
def test_a_number_with_two_readings_is_refused(cli, separator, values):
    message = table_of(cli, listed(separator, *values), status=2)
    assert re.search(r"line 2: the value 1.000 is .* with a decimal point and", message)


def test_no_break_space_does_not_split_a_method(cli):
    """Names that look just the same are one method, with a seed each."""
    names = ["deep Qé", "deep\N{NO-BREAK SPACE}Qé", "deep  Qe\N{COMBINING ACUTE ACCENT}\u200b"]
    lines = "My results\n\nproblem,horizon,method,value\n"
    lines += "".join(f"mint.dpomdp,1,{name},900\n" for name in names)
    assert [(row["name"], row["seeds"]) for row in table_of(cli, lines)[1:]] == [("deep Qé", 3)]


def test_results_may_have_a_method_called_random(cli):
    """The table keeps the random policy's exact 375 beside it."""
    lines = "problem,horizon,method,value\nmint.dpomdp,1,random,380\nmint.dpomdp,1,theirs,900\n"
    assert [(row["name"], row["values"]) for row in table_of(cli, lines)] == [
        ("random", [375]),
        ("random (listed)", [380]),
        ("theirs", [900]),
    ]


def test_a_column_for_a_parameter_keeps_problems_apart(cli):
    lines = "problem,horizon,method,agents,value\ntiger,1,theirs,2,-3\ntiger,1,theirs,3,-4\n"
    rows = [row for row in table_of(cli, lines) if row["name"] == "theirs"]
    assert [(row["problem"], row["values"]) for row in rows] == [
        ("tiger", [-3]),
        ("tiger agents=3", [-4]),
    ]
    assert rows[1]["upper_bound"] == decpomdp.solve(decpomdp.load("tiger", agents=3), 1).value


@pytest.mark.parametrize(("last", "remarked"), [(200, True), (990, False)])
def test_a_run_that_broke_off_is_remarked_on(last, remarked):
    runs = [decpomdp.Checkpoints({100: -9, end: -3}) for end in (last, 1000)]
    table = str(decpomdp.compare("tiger", 1, {"theirs": runs}, episodes=10))
    assert (f"its runs end after {last} to 1,000 steps" in table) == remarked


def test_paper_csv_header_holds_no_formula(tmp_path):
    titles = next(csv.reader(paper_csv(tmp_path, "tiger", 2, LISTEN, problem="=1+1").splitlines()))
    assert titles == ["method", "'=1+1, horizon 2"]


# An output that is also an input.


@pytest.mark.parametrize(
    "line",
    [
        "solve mint.dpomdp --horizon 1 --output mint.dpomdp",
        "solve mint --horizon 1 --output ./link",
        "solve mint --horizon 2 --start plan.json --output plan.json",
        "compare mint.dpomdp --horizon 1 --policy plan.json --episodes 100 --output plan.json",
        "table results.csv --episodes 100 --output results.csv",
        "table results.csv --episodes 100 --output plan.json",
        "export mint.dpomdp mint.dpomdp",
        "record mint.npz random --horizon 1 --output mint.npz",
        "report mint --horizon 1 --output mint",
        "replay mint plan.json --gif mint",
        "show plan.json --model mint --format text --output mint",
        "solve box_pushing_grid --set map=mint --horizon 1 --output mint",
    ],
)
def test_output_spares_the_input(cli, line):
    for name in ("mint.dpomdp", "mint"):
        Path(name).write_text(MINT)
    Path("link").symlink_to("mint")
    Path("results.csv").write_text(
        "problem,horizon,method,policy\nmint.dpomdp,1,theirs,plan.json\n"
    )
    decpomdp.load("mint").save("mint.npz")
    decpomdp.solve("mint", 1, "baga").policy.save("plan.json")
    file = Path(line.split()[-1])
    before = file.read_bytes()
    assert re.search(
        "is an input, and writing|this policy is no .dpomdp", cli(*line.split(), status=2)
    )
    assert file.read_bytes() == before


def test_a_policy_may_be_improved_in_its_file(cli):
    decpomdp.as_policy("tiger", LISTEN, horizon=3).save("plan.json")
    cli("solve", "tiger", "--horizon", 3, "--start", "plan.json", "--output", "plan.json")
    assert decpomdp.evaluate("tiger", "plan.json").exact > 5


# A planner's mistake.


def spoilt(part, place, value):
    def make(task):
        policy = random_graph(task.tables, task.horizon, 2, task.rng)
        getattr(policy, part)[place] = value
        return policy

    return make


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda task: random_graph(task.tables, task.horizon + 2, 2, task.rng), "have the shapes"),
        (lambda task: random_graph(task.tables, task.horizon - 1, 2, task.rng), "have the shapes"),
        (spoilt("action", (1, 1, 1), 2), "an action out of range, at step 1 of agent 1"),
        (spoilt("next_node", (0, 0, 0, 1), 2), "an edge to no node, at step 0 of agent 0"),
        (spoilt("next_node", (1, 0, 1, 0), -1), "an edge to no node"),
        (spoilt("width", (2, 0), 3), "a width below 1 or beyond its room"),
        (lambda task: "listen", "must offer Layers"),
    ],
)
@pytest.mark.parametrize("method", ["offer", "prove"])
def test_offer_refuses_a_malformed_graph(monkeypatch, make, message, method):
    monkeypatch.setitem(PLANNERS, "careless", lambda task: getattr(task, method)(make(task)))
    with refused(message):
        decpomdp.solve("broadcast", 3, "careless")


def test_a_bound_below_a_policy_is_no_proof(monkeypatch):
    def plan(task):
        task.tighten(task.offer(random_graph(task.tables, task.horizon, 2, task.rng)).value - 1)

    monkeypatch.setitem(PLANNERS, "hasty", plan)
    with refused("as an upper bound, but one of its policies earns"):
        decpomdp.solve("tiger", 3, "hasty")


# Smaller things.


def test_nothing_is_saved_under_a_name_that_promises_something_else(tmp_path):
    with refused("this policy is no .svg file"):
        decpomdp.as_policy("tiger", LISTEN, horizon=2).save(tmp_path / "p.svg")
    with refused("this model is no .json file"):
        decpomdp.load("tiger").save(tmp_path / "p.json.gz")
    assert not [*tmp_path.iterdir()]


@pytest.mark.parametrize(
    "call",
    [
        lambda: decpomdp.vector_env("tiger", 2, num_envs=10**12),
        lambda: decpomdp.compare("tiger", 2, seeds=range(10**12)),
        lambda: decpomdp.compare(
            "tiger", 2, planners=[{"name": "mbdp", "max_trees": range(10**12)}]
        ),
    ],
    ids=["envs", "seeds", "settings"],
)
def test_a_count_that_no_machine_can_hold_is_refused(call):
    with refused("too many|at most"):
        call()


def test_evaluate_calls_a_models_function_once(cli, monkeypatch):
    """A function that returns a model may take long."""
    monkeypatch.setattr(sys, "path", [*sys.path])
    source = (
        "import decpomdp, pathlib\ndef make():\n    pathlib.Path('made').touch(exist_ok=False)\n"
    )
    Path("only_once.py").write_text(source + "    return decpomdp.load('tiger')\n")
    cli("evaluate", "only_once:make", "random", "--horizon", 2, "--episodes", 10, "--env")
    assert Path("made").exists()


def test_a_sweep_gives_a_function_its_parameters(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    source = "import decpomdp\ndef make(size):\n    return decpomdp.load('tiger', agents=size)\n"
    (tmp_path / "teams_by_size.py").write_text(source)
    sweep = 'problems = [{name = "teams_by_size:make", size = [2, 3], discount = 0.5}]\n'
    (tmp_path / "study.toml").write_text(sweep + 'horizons = [2]\nplanners = ["baga"]')
    rows = decpomdp.sweep(tmp_path / "study.toml", tmp_path / "out", processes=1).rows
    models = (decpomdp.load("tiger", agents=size, discount=0.5) for size in (2, 3))
    assert [row["value"] for row in rows] == [
        decpomdp.solve(model, 2, "baga").value for model in models
    ]


@pytest.mark.parametrize("problem", ["tiger", "aloha"])
def test_a_model_keeps_its_name_in_a_file(problem, tmp_path):
    decpomdp.load(problem, agents=3).save(tmp_path / "model.npz")
    models = (
        decpomdp.load(tmp_path / "model.npz").with_discount(0.5),
        decpomdp.load(SAMPLES / "corridor.dpomdp"),
    )
    tables = (decpomdp.compare(model, 1, planners=[], best_known=False) for model in models)
    assert [table.rows[0].problem for table in tables] == [f"{problem} agents=3", "corridor.dpomdp"]


def test_a_method_has_one_colour_throughout_a_report(cli, monkeypatch):
    from decpomdp.reporting import plots

    colours, encoded = {}, plots.encoded

    def watched(figure, suffix):
        for axes in figure.axes:
            if legend := axes.get_legend():
                names, lines = legend.get_texts(), legend.get_lines()
            else:
                names = axes.get_yticklabels()
                lines = [line for line in axes.lines if line.get_marker() != "None"]
            for name, line in zip(names, lines, strict=True):
                colours.setdefault(name.get_text(), []).append(line.get_color())
        return encoded(figure, suffix)

    monkeypatch.setattr(plots, "encoded", watched)
    cli("report", "tiger", "--horizon", 3, "--planner", "baga", "--planner", "jesp", "--points", 2)
    assert [(len(colours[name]), len({*colours[name]})) for name in ("baga", "jesp")] == [
        (3, 1)
    ] * 2
    assert colours["baga"] != colours["jesp"]


# A sampled value that has missed a rare event.


def fragile(agents, chance=1e-8, cost=1e9):
    """Work pays 1 at each step, but may bring a costly collapse. The machines only add noise."""
    team, parts = ([f"{kind}_{number}" for number in range(agents)] for kind in ("agent", "part"))
    collapses = [[1, 0], [1 - chance, chance]]
    return decpomdp.FactoredModel(
        start={"collapsed": [1, 0]} | dict.fromkeys(parts, (0.5, 0.5)),
        actions=dict.fromkeys(team, 2),
        transitions={"collapsed": ([team[0]], collapses)}
        | {
            part: ([part, agent], np.full((2, 2, 2), 0.5))
            for part, agent in zip(parts, team, strict=True)
        },
        observations={
            agent: ([part + "'"], np.eye(2)) for part, agent in zip(parts, team, strict=True)
        },
        rewards=[(["collapsed'"], [0, -cost]), *(([name], [0, 1]) for name in team + parts)],
        discount=0.5,
    )


def test_the_error_of_a_large_teams_value_covers_a_collapse_that_no_episode_met():
    model, work = fragile(20), decpomdp.FiniteMemory(lambda step, seen: [0, 1])
    found = decpomdp.evaluate(model, work, math.inf, episodes=500)
    assert found.mean > 55 and abs(found.value - 2 * (30 - 10)) <= 4 * found.value_error
    solution = decpomdp.solve(model, math.inf, effort=0.01)
    assert (
        abs(solution.value - decpomdp.evaluate(model, solution, 40).exact)
        <= 4 * solution.value_error
    )
    assert solution.value <= solution.upper_bound
    harmless = decpomdp.solve(fragile(20, cost=0), math.inf, effort=0.01)
    assert abs(harmless.value - 60) <= 4 * harmless.value_error < 0.5


def test_the_error_of_a_callable_covers_a_rare_loss():
    def outcomes(state, actions):
        return [(0, [0], 1e-7, -1e7), (0, [0], 1 - 1e-7, 0)]

    model = decpomdp.Model.from_rules(0, outcomes, actions=[1])
    for options in ({}, {"deterministic": True}):
        found = decpomdp.evaluate(model, [lambda seen: 0], 2, episodes=1000, **options)
        assert found.mean == 0 and found.interval[0] < -2


@pytest.mark.parametrize("limits", [{"effort": 0.002}, {"time_limit": 0.3}], ids=str)
def test_a_start_stays_unless_it_is_surely_beaten(limits):
    """Nothing that the agents do matters here, so any other policy could win only by chance."""
    team = [f"agent_{number}" for number in range(20)]
    model = decpomdp.FactoredModel(
        start={f"coin of {agent}": [0.5, 0.5] for agent in team},
        actions=dict.fromkeys(team, 2),
        transitions={f"coin of {agent}": ([agent], np.full((2, 2), 0.5)) for agent in team},
        observations={agent: ([f"coin of {agent}'"], np.eye(2)) for agent in team},
        rewards=[([f"coin of {agent}"], [0, 1]) for agent in team],
        discount=0.5,
    )
    cycle = controller(np.array([1, 0, 0]), np.array([[1, 1], [2, 2], [0, 0]]))
    start = decpomdp.Policy(model.spaces, (cycle,) * 20, math.inf)
    for seed in range(4):
        found = decpomdp.solve(model, math.inf, start=start, seed=seed, **limits).policy
        assert all(graph.action.tolist() == [1, 0, 0] for graph in found.graphs)
