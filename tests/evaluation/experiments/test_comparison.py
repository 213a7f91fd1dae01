"""compare: its rows, its arguments, and what it does when a planner fails or is interrupted."""

import json

import numpy as np
import pytest
from conftest import SAMPLES, refused

import decpomdp
from decpomdp.core.errors import NoPolicyError
from decpomdp.evaluation.experiments import methods, table1
from decpomdp.planners.graphs import random_graph
from decpomdp.planners.solving import PLANNERS

BEST = decpomdp.Policy.load(SAMPLES / "policy-v1.json")
LISTEN = decpomdp.FiniteMemory(lambda step, seen: [1, 0, 0])
LISTENERS = {"agent_0": lambda seen: 0, "agent_1": lambda seen: 0}
TIGER_4 = 4.802755  # the published optimum at horizon 4


def by_name(found):
    return {row.name: row for row in found.rows}


@pytest.mark.slow
def test_rows_are_placed_between_random_and_the_best():
    listen = {"listen": [lambda _: 0] * 2}
    found = decpomdp.compare("tiger", 3, listen, planners="maa", deterministic=True, diagnose=True)
    rows = by_name(found)
    assert list(rows) == ["random", "listen", "maa"]
    assert all(row.agrees for row in found.rows)
    random = rows["random"].exact
    assert [row.score for row in rows.values()] == pytest.approx(
        [0, (-6 - random) / (5.1908125 - random), 1]
    )
    assert (rows["listen"].gap, rows["maa"].gap) == pytest.approx((11.1908125, 0))
    assert rows["listen"].solo_gain > 1 > rows["maa"].solo_gain == 0


def test_the_reference_can_be_fixed_and_no_score_where_it_is_random():
    row = decpomdp.compare("tiger", 3, {"best": BEST}, planners=[], reference=0).rows[1]
    assert (row.reference, row.score > 1) == (0, True)
    assert decpomdp.compare("tiger", 3, planners=[]).rows[0].score is None


def test_episode_noise_is_not_taken_for_seed_noise():
    same = decpomdp.compare("tiger", 3, {"same": [BEST] * 4}, planners=[], episodes=50).rows[1]
    assert (same.seeds, same.seed_deviation, same.seed_high - same.seed_low) == (4, 0, 0)
    assert same.high - same.low > 1

    rng = np.random.default_rng(0)
    noisy = [[lambda _: rng.integers(3)] * 2] * 100
    row = by_name(decpomdp.compare("tiger", 1, {"noisy": noisy}, planners=[], episodes=20))["noisy"]
    assert row.exact is None
    assert row.seed_deviation < 0.6 * row.standard_error * 100**0.5


def test_seeds_that_differ_get_students_interval():
    found = decpomdp.compare("tiger", 4, planners={"name": "jesp", "restarts": 1}, seeds=range(5))
    values = [decpomdp.solve("tiger", 4, "jesp", restarts=1, seed=seed).value for seed in range(5)]
    assert np.std(values) > 0
    margin = 2.776445 * np.std(values, ddof=1) / 5**0.5
    assert found.rows[1].seed_high == pytest.approx(np.mean(values) + margin)


def test_plain_meanings_need_no_correcting():
    def rows(policies, **options):
        found = decpomdp.compare(
            "tiger", 3, policies, **{"planners": None, "episodes": 9} | options
        )
        return [(row.name, row.seeds, round(row.value)) for row in found.rows[1:]]

    solution = decpomdp.solve("tiger", 3, "maa")
    assert rows(None, planners="maa", seeds=3, progress=True) == [("maa", 3, 5)]
    assert rows({"one": solution, "two": [solution, BEST]}) == [("one", 1, 5), ("two", 2, 5)]
    assert rows(solution) == rows(BEST) == rows([BEST]) == [("policy", 1, 5)]
    assert rows([solution, BEST]) == [("policy 1", 1, 5), ("policy 2", 1, 5)]
    assert rows(LISTENERS) == rows([*LISTENERS.values()]) == [("policy", 1, -6)]
    assert len(rows([], planners={"name": "mbdp", "max_trees": range(1, 3)})) == 2
    assert rows(None, planners={"name": "anytime", "start": solution})[0][2] == 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"seeds": 0}, "must be at least 1"),
        ({"seeds": "3"}, "a count or a list"),
        ({"seeds": []}, "at least one"),
        ({"seed": 3}, "takes seeds"),
        ({"planner": "maa"}, "Did you mean 'planners'"),
        ({"planners": 3}, "a planner is a name"),
        ({"learners": ["maa"]}, "maa is a planner"),
        ({"episodes": 1}, "episodes must be at least 2"),
        ({"diagnose": "no"}, "true or false"),
        ({"history": 0}, "history must be"),
        ({"memory_limit": 0}, "memory_limit must be above 0"),
        ({"planners": ["maa", {"name": "dp", "time_limit": 0}]}, "time_limit must be above 0"),
        ({"planners": {"name": "dp", "memory_limit": None}}, "memory_limit must be"),
        ({"planners": {"name": "dp", "target": "high"}}, "target must be"),
        ({"planners": {"name": "anytime", "start": 1}}, "start must be a deterministic Policy"),
        ({"planners": {"name": "anytime", "start": BEST}, "horizon": 2}, "horizon 3, not 2"),
        ({"policies": ["maa"]}, "name a planner in planners"),
        ({"policies": {"mine": "best.json"}}, "Policy.load"),
        ({"policies": {"mine": BEST}, "horizon": 4}, "'mine'.*ends after 3 steps"),
        ({"policies": {"random": BEST}}, "two rows have one name"),
        ({"policies": 5}, "expected a Policy"),
    ],
)
def test_a_mistake_is_refused_before_any_work(arguments, message, monkeypatch):
    monkeypatch.delattr("decpomdp.evaluation.experiments.scoring.evaluate")
    with refused(message):
        decpomdp.compare("tiger", **{"horizon": 3} | arguments)


@pytest.mark.slow
def test_a_planner_without_a_policy_costs_only_its_row():
    planners = [{"name": "mbdp", "max_trees": 99}, "baga"]
    with pytest.warns(UserWarning, match="max_trees=99 has no row at horizon 9.*takes too long"):
        found = decpomdp.compare("mars", 9, planners=planners, memory_limit=1, episodes=9)
    assert (list(by_name(found)), len(found.missing)) == (["random", "baga"], 1)


def make_solve_fail(monkeypatch, module, error, when):
    """Make the module's solve raise the error when(horizon, planner, seed)."""

    def solve(model, horizon, planner, seed, **options):
        if when(horizon, planner, seed):
            raise error
        return decpomdp.solve(model, horizon, planner, seed=seed, **options)

    monkeypatch.setattr(module, "solve", solve)


@pytest.mark.slow
@pytest.mark.parametrize(("failing", "sections"), [({2, 4}, 2), ({4}, 2), ({2}, 5)])
@pytest.mark.filterwarnings("ignore:maa has no row")
def test_a_report_says_what_is_missing(cli, tmp_path, monkeypatch, failing, sections):
    make_solve_fail(
        monkeypatch, methods, NoPolicyError("<slow>"), lambda horizon, *_: horizon in failing
    )
    cli("report", "tiger", "--horizon", 4, "--planner", "maa", "--points", 2)
    page = (tmp_path / "report.html").read_text()
    assert page.count("<h2>") == sections
    assert all(f"maa has no row at horizon {steps}: &lt;slow&gt;" in page for steps in failing)


@pytest.mark.parametrize("discount", [1, 0.5])
def test_ctrl_c_reaches_the_caller_with_the_finished_rows(monkeypatch, discount):
    make_solve_fail(monkeypatch, methods, KeyboardInterrupt, lambda *_: True)
    with pytest.raises(KeyboardInterrupt) as caught:
        decpomdp.compare(decpomdp.load("tiger", discount=discount), 3, BEST)
    (found,) = caught.value.args
    assert list(by_name(found)) == ["random", "policy"]
    assert 0 < found.rows[0].upper_bound - 20 * (1 + discount + discount**2) < 1e-11  # rounding


def test_commands_print_the_finished_rows_after_ctrl_c(cli, tmp_path, monkeypatch):
    for module in (methods, table1):
        make_solve_fail(monkeypatch, module, KeyboardInterrupt, lambda *run: run[:2] == (2, "maa"))
    planners = "--planner", "baga", "--planner", "maa"
    arguments = "tiger", "--horizon", 2, *planners, "--output", "table.csv", "--json"
    rows = json.loads(cli("compare", *arguments, status=130))["rows"]
    assert [row["name"] for row in rows] == ["random", "baga"]
    printed = cli("report", "tiger", "--horizon", 4, *planners, "--points", 2, status=130)
    assert (printed.count("baga"), printed.count("maa")) == (2, 1)
    assert len(json.loads(cli("reproduce", "--json", status=130))["rows"]) == 1
    assert "1.00 (1.00)" in cli("reproduce", status=130)
    assert not list(tmp_path.iterdir())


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
    assert (by_name(found)["uniform"].greedy, by_name(found)["listeners"].greedy) == (True, False)
    assert "uniform (greedy): its likeliest actions were judged" in str(found)
    for name in ("paper.csv", "paper.md", "paper.tex"):
        found.save(tmp_path / name, paper=True)
        assert "uniform (greedy)" in (tmp_path / name).read_text(encoding="utf-8")


def test_added_comparisons_share_their_regret():
    """Listening earns -8, so beside a planner's 4.80 its regret is 12.80."""
    first = decpomdp.compare(
        "tiger", 4, {"listen": LISTEN}, planners=[], best_known=-8, episodes=100
    )
    second = decpomdp.compare(
        "tiger", 4, planners=[{"name": "anytime", "threads": 1}], episodes=100
    )
    assert by_name(first + second)["listen"].regret == pytest.approx(TIGER_4 + 8, abs=1e-4)
    third = decpomdp.compare(
        "tiger", 4, {"late": LISTEN}, planners=[], best_known=False, episodes=100
    )
    for row in (third + first + second).rows:
        assert (row.best_known, row.upper_bound) == pytest.approx((TIGER_4, TIGER_4))
        assert (row.score == 1) == (row.name == "anytime threads=1")


def test_a_best_known_value_above_the_bound_makes_no_regret():
    with pytest.warns(UserWarning, match="best_known is given as 50"):
        found = decpomdp.compare("tiger", 2, {"listen": LISTEN}, planners=[], best_known=50)
    assert by_name(found)["listen"].regret is None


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


@pytest.mark.parametrize(("last", "remarked"), [(200, True), (990, False)])
def test_a_run_that_broke_off_is_remarked_on(last, remarked):
    runs = [decpomdp.Checkpoints({100: -9, end: -3}) for end in (last, 1000)]
    table = str(decpomdp.compare("tiger", 1, {"theirs": runs}, episodes=10))
    assert (f"its runs end after {last} to 1,000 steps" in table) == remarked


@pytest.mark.parametrize("problem", ["tiger", "aloha"])
def test_a_model_keeps_its_name_in_a_file(problem, tmp_path):
    decpomdp.load(problem, agents=3).save(tmp_path / "model.npz")
    models = (
        decpomdp.load(tmp_path / "model.npz").with_discount(0.5),
        decpomdp.load(SAMPLES / "corridor.dpomdp"),
    )
    tables = (decpomdp.compare(model, 1, planners=[], best_known=False) for model in models)
    assert [table.rows[0].problem for table in tables] == [f"{problem} agents=3", "corridor.dpomdp"]
