"""Regret, results from elsewhere, checkpoints, and a paper's table and figure."""

import dataclasses
import json
import re
import shutil

import numpy as np
import pytest
from conftest import SAMPLES, refused

import decpomdp
from decpomdp import Checkpoints
from decpomdp.core.errors import NoPolicyError
from decpomdp.evaluation.experiments import comparison
from decpomdp.reporting import paper_tables, standings, tables

BEST, OPTIMUM = decpomdp.Policy.load(SAMPLES / "policy-v1.json"), 5.1908125
LISTEN = decpomdp.FiniteMemory(lambda *_: [1, 0, 0])


def tiger(policies, **options):
    return decpomdp.compare("tiger", 3, policies, **{"planners": [], "episodes": 50} | options)


def test_a_learner_alone_is_measured_against_the_default_planner():
    found = tiger({"listen": LISTEN})
    assert [row.name for row in found.rows] == ["random", "listen"]
    row = found.rows[1]
    assert (row.score, row.best_known, row.regret) == pytest.approx((1, OPTIMUM, OPTIMUM + 6))
    assert str(found).split()[:4] == ["policy", "best", "known", "regret"]
    columns = tables.as_csv(found.rows).partition("\n")[0]
    assert ",discount,estimated,best_known,regret," in columns


@pytest.mark.parametrize(
    ("options", "best"),
    [
        ({"best_known": False}, None),
        ({"best_known": 4}, 4),
        ({"best_known": 0}, 0),
        ({"best_known": -50}, -6),
        ({"planners": "maa"}, OPTIMUM),
        ({"planners": "maa", "best_known": False}, OPTIMUM),
    ],
)
def test_the_default_planner_is_skipped(options, best, monkeypatch):
    monkeypatch.delattr(comparison, "solve")
    row = tiger({"listen": LISTEN}, **options).rows[1]
    assert row.best_known == pytest.approx(best)
    assert row.regret == (None if best is None else pytest.approx(best + 6))


def test_a_solution_stands_for_a_planner_only_on_its_own_problem(monkeypatch):
    longer = decpomdp.solve("tiger", 4, "maa")
    assert tiger(longer).rows[1].best_known == pytest.approx(OPTIMUM)
    monkeypatch.delattr(comparison, "solve")
    assert tiger(decpomdp.solve("tiger", 3, "maa")).rows[1].regret == 0


def test_a_planner_that_fails_leaves_the_regret_open(monkeypatch):
    def solve(*_, **__):
        raise NoPolicyError("too slow")

    monkeypatch.setattr(comparison, "solve", solve)
    with pytest.warns(UserWarning, match="no best known value at horizon 3: too slow"):
        assert tiger(LISTEN).rows[1].regret is None


def test_numbers_make_rows_but_not_the_best_known_value():
    found = tiger({"theirs": np.array([1.0, 2, 3]), "one": 5}, best_known=0)
    theirs, one = found.rows[1:]
    assert (theirs.value, theirs.values, theirs.seed_deviation) == (2, (1, 2, 3), 1)
    assert (one.exact, one.episodes, one.low, one.best_known, one.regret) == (None, 0, None, 0, -5)
    with pytest.warns(UserWarning, match="doubled is given as 10.38, but no policy earns more"):
        tiger({"doubled": 10.38})


@pytest.fixture(scope="module")
def study():
    runs = [Checkpoints({900: last, 0: "random", 300: LISTEN}) for last in (BEST, BEST, LISTEN)]
    drawing = [lambda _: 0] * 2
    first = tiger({"a_1 & $x$": runs, "theirs": [3.5, 4.5], "drawing": drawing})
    return first + decpomdp.compare("broadcast", 3, {"theirs": 2.5}, planners="maa")


def test_checkpoints_make_a_curve_and_the_last_makes_the_row(study):
    random, row = study.rows[:2]
    expected = [(0, random.exact, True), (300, -6, True), (900, OPTIMUM, True)]
    assert np.array(row.curves[0]) == pytest.approx(np.array(expected))
    assert row.values == pytest.approx((OPTIMUM, OPTIMUM, -6))


@pytest.mark.parametrize(
    ("policies", "message"),
    [
        (lambda: {"own": [BEST, 3.0]}, "some seeds are policies and some are numbers"),
        (lambda: {"own": float("nan")}, "must be a finite number"),
        (lambda: {"own": True}, "must be a finite number"),
        (lambda: Checkpoints([BEST]), "a dict by step"),
        (lambda: Checkpoints({"last": BEST}), "the step of a checkpoint"),
        (lambda: {"own": Checkpoints({5: None})}, "'own'.*at step 5: expected a Policy"),
    ],
)
def test_mistakes_are_named(policies, message):
    with refused(message):
        tiger(policies())


def test_the_papers_table_has_methods_by_problems(study, tmp_path):
    study.save(tmp_path / "table.tex", paper=True)
    lines = (tmp_path / "table.tex").read_text().splitlines()
    assert lines[lines.index(r"\toprule") + 1 : lines.index(r"\bottomrule")] == [
        r" & tiger & broadcast \\",
        r"method & horizon 3 & horizon 3 \\",
        r"\midrule",
        r"a\_1 \& \$x\$ & $1.46 \pm 6.46$ & -- \\",
        r"theirs & $\mathbf{4.00} \pm 0.71^\ddagger$ & $2.50^\ddagger$ \\",
        r"drawing & $-6.00^\dagger$ (15) & -- \\",
        r"maa & -- & $\mathbf{2.99}$ \\",
        r"\midrule",
        r"random & $-138.67$ & $1.20$ \\",
        r"best known & $5.19$ & $2.99$ \\",
        r"upper bound & $5.19$ & $2.99$ \\",
    ]
    assert "**4.00** ± 0.71‡" in paper_tables.as_markdown(study.rows)
    assert "\ntheirs,4.0,2.5,given,,given,\ndrawing,-6.0,,sampled,15.0,,\n" in paper_tables.as_csv(
        study.rows
    )


def test_comparisons_of_one_problem_share_a_column_unless_their_models_differ(study):
    joined = paper_tables.as_text((study + tiger({"later": 1})).rows)
    assert (joined.count("tiger"), joined.count("random"), joined.count("later")) == (1, 1, 1)
    with refused("two rows called 'theirs'"):
        paper_tables.as_text((study + tiger({"theirs": 1})).rows)
    other = decpomdp.compare("recycling", 3, problem="tiger", planners="maa")
    with refused("two models are called tiger"):
        paper_tables.as_text((study + other).rows)


@pytest.mark.parametrize(("planners", "marked"), [([], True), (["maa"], False)])
def test_models_that_differ_only_in_what_agents_hear_share_no_bound(planners, marked):
    """Their random policies earn the same. Rows without a fingerprint are told by their values."""
    keen = decpomdp.load("tiger", accuracy=0.99)
    other = decpomdp.compare(keen, 3, {"other": LISTEN}, planners=planners, problem="tiger").rows
    rows = tiger({"listen": LISTEN}).rows
    rows += tuple(own if marked else dataclasses.replace(own, fingerprint=None) for own in other)
    assert re.findall(r"upper bound ([\d.]+)", tables.as_text(rows)) == ["5.19", "15.54"]
    with refused("two models are called tiger"):
        paper_tables.as_text(rows)


def test_rows_without_a_fingerprint_join_those_of_their_model():
    older = (dataclasses.replace(own, fingerprint=None) for own in tiger({"older": BEST}).rows)
    assert paper_tables.as_text((*older, *tiger({"newer": BEST}).rows)).count("tiger") == 1


def test_the_papers_deviation_is_that_of_the_seeds_values_even_if_they_are_sampled():
    rng = np.random.default_rng(0)
    found = tiger({"m": [[lambda _: int(rng.integers(3))] * 2] * 3}, best_known=False)
    assert f"± {np.std(found.rows[1].values, ddof=1):.2f}†" in paper_tables.as_text(found.rows)


def test_added_comparisons_say_whose_score_has_which_reference():
    second = tiger({"b": np.float32(2)}, best_known=False)
    assert "score 1 at 2.00." in str(tiger({"a": 1}, best_known=False) + second)
    whole = tiger({"a": 1}, best_known=False, reference=4) + second
    assert "score 1 at 4.00 for random, a and at 2.00 for random, b" in str(whole)


def test_a_list_of_results_may_spell_a_problem_a_seed_and_a_discount_in_two_ways(cli, tmp_path):
    (tmp_path / "r.csv").write_text(
        "problem,horizon,discount,method,seed,step,value\n"
        "grid-small,2,,m,0,10,-5\ngrid_small,2,1,m,0.0,20,0.5\n"
    )
    cli("table", tmp_path / "r.csv", "--output", tmp_path / "r.json")
    _, row = decpomdp.Comparison.load(tmp_path / "r.json").rows
    assert (row.values, len(row.curves[0])) == ((0.5,), 2)


def cancelling(scale):
    """Its best action earns nothing, up to rounding."""

    def outcomes(state, actions):
        rewards = np.array([0.1, 0.2, -0.3]) * scale - scale * actions[0]
        return [(arrival, (0,), 1 / 3, reward) for arrival, reward in enumerate(rewards)]

    return decpomdp.Model.from_rules({0: 1}, outcomes, actions=[2])


@pytest.mark.parametrize("scale", [1, 1000 / 7, 1e-7])
def test_rounding_shows_in_no_cell_and_small_values_survive(scale):
    found = decpomdp.compare(cancelling(scale), 3, planners="maa", seeds=3)
    row = found.rows[1]
    assert (row.exact, row.gap, row.regret, row.best_known, row.seed_deviation) == (0,) * 5
    assert found.rows[0].regret == pytest.approx(1.5 * scale)
    for text in (str(found), tables.as_csv(found.rows), paper_tables.as_latex(found.rows)):
        assert not re.search(r"e-(1[2-9]|2\d)", text)


def test_the_figure_keeps_to_the_bound_and_is_not_squeezed(study):
    dots, curves, other = standings.figure_of(study.rows).axes
    assert study.rows[1].seed_high > OPTIMUM + 5
    ends = [own[:, 0].max() for bars in dots.collections for own in bars.get_segments()]
    assert max(ends) == pytest.approx(OPTIMUM)
    assert -10 < dots.get_xlim()[0] < -6 > curves.get_ylim()[0] > -10
    assert all("random" in axes.texts[0].get_text() for axes in (dots, curves))
    seeds = [tuple(line.get_xdata()) for line in dots.lines]
    assert study.rows[1].values in seeds
    assert (3.5, 4.5) in seeds
    levels = [line.get_ydata()[0] for line in curves.lines[-2:]]
    assert levels == pytest.approx([OPTIMUM] * 2)
    assert other.get_title() == "broadcast, horizon 3"


def test_saved_rows_come_back_whole(study, tmp_path):
    study.save(tmp_path / "rows.json")
    assert decpomdp.Comparison.load(tmp_path / "rows.json").rows == study.rows


@pytest.mark.parametrize("name", ["comparison-first.json", "comparison-curves.json"])
def test_stored_comparisons_still_open(name, tmp_path):
    found = decpomdp.Comparison.load(SAMPLES / name)
    for row, stored in zip(
        found.rows, json.loads((SAMPLES / name).read_text())["rows"], strict=True
    ):
        assert json.loads(json.dumps(dataclasses.asdict(row))).items() >= stored.items()
    for suffix in ("tex", "svg"):
        found.save(tmp_path / f"paper.{suffix}", paper=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows[1].update(exact="5"), "row 2: \"exact\" cannot be '5'"),
        (lambda rows: rows[1].update(mean=float("nan")), 'row 2: "mean" cannot be'),
        (lambda rows: rows[1].update(curves=[[[1, 2]]]), 'row 2: "curves" cannot be'),
        (lambda rows: rows[0].pop("horizon"), 'row 1 lacks "horizon"'),
        (lambda rows: rows.pop(0), "row 1: no random row"),
    ],
)
def test_a_damaged_comparison_is_refused(study, change, message, tmp_path):
    document = json.loads(tables.as_json(study.rows))
    change(document["rows"])
    (tmp_path / "rows.json").write_text(json.dumps(document))
    with refused(message):
        decpomdp.Comparison.load(tmp_path / "rows.json")


RESULTS = """problem,horizon,method,seed,step,value,policy
tiger,3,theirs,,,3.5,
tiger,3,theirs,,,4.5,
tiger,3,mine,0,10,-20,
tiger,3,mine,0,20,,best.json
"""


@pytest.mark.parametrize("european", [False, True])
def test_the_table_command_joins_saved_rows_numbers_and_policy_files(cli, tmp_path, european):
    (tmp_path / "runs").mkdir()
    shutil.copy(SAMPLES / "policy-v1.json", tmp_path / "runs" / "best.json")
    text = RESULTS.replace(",", ";").replace(".5", ",5") if european else RESULTS
    (tmp_path / "runs" / "results.csv").write_text(text)
    cli("compare", "broadcast", "--horizon", 3, "--planner", "maa", "--output", "saved.json")
    outputs = [own for name in ("t.tex", "t.pdf", "t.json") for own in ("--output", name)]
    printed = cli("table", "runs/results.csv", "saved.json", *outputs)
    assert re.search(r"theirs +4.00 ± 0.71‡\nmine +5.19\nmaa +2.99", printed)
    assert r"\toprule" in (tmp_path / "t.tex").read_text()
    assert b"/Type3" not in (tmp_path / "t.pdf").read_bytes()
    (curve,) = decpomdp.Comparison.load(tmp_path / "t.json").rows[2].curves
    assert [(own.step, own.exact) for own in curve] == [(10, False), (20, True)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("problem,method,value\n", "must name the columns"),
        ("problem,horizon,method,steps,value\n", "call the column step"),
        ("problem,horizon,method,value\n", "there are no results"),
        ("problem,horizon,method,value\ntiger,3,a,high", "line 2: value must be a number"),
        ("problem,horizon,method,value\ntiger,3,a,4,5", "line 2: it has more cells"),
        ("problem,horizon,method,value\ntigre,3,a,4", "line 2: .*tiger"),
        ("problem,horizon,method,value\nti\0ger.npz,3,a,4", "line 2: "),
        ("problem,horizon,method,value\nti\0ger.pomdp,3,a,4", "line 2: "),
        ("problem,horizon,method,value\ntiger,2.5,a,4", "line 2: horizon must be a whole"),
        ("problem,horizon,method,value\ntiger,3,a,", "line 2: it must have a value"),
        ("problem,horizon,method,seed,value\ntiger,3,a,0,1\ntiger,3,a,0,2", "line 3: it repeats"),
    ],
)
def test_a_faulty_list_of_results_is_refused(cli, tmp_path, text, message):
    (tmp_path / "results.csv").write_text(text)
    assert re.search(message, cli("table", "results.csv", status=2))


def test_the_compare_command_takes_a_best_known_value(cli, tmp_path):
    arguments = "compare", "tiger", "--horizon", 3, "--policy", "random", "--json", "--best-known"
    bests = [json.loads(cli(*arguments, own))["rows"][0]["best_known"] for own in (4, "false")]
    assert bests == [4, None]
    cli(*arguments, 4, "--paper", "--output", "t.md")
    assert "| best known" in (tmp_path / "t.md").read_text()
