"""Regret, results from elsewhere, checkpoints, and a paper's table and figure."""

import dataclasses
import json
import re

import numpy as np
import pytest
from conftest import SAMPLES, refused

import decpomdp
from decpomdp import Checkpoints
from decpomdp.core.errors import NoPolicyError
from decpomdp.evaluation.experiments import comparison
from decpomdp.reporting import comparison_figure, paper_tables, tables

BEST = decpomdp.Policy.load(SAMPLES / "policy-v1.json")
OPTIMUM = 5.1908125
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
        (lambda: {"mine": [BEST, 3.0]}, "some seeds are policies and some are numbers"),
        (lambda: {"mine": float("nan")}, "must be a finite number"),
        (lambda: {"mine": True}, "must be a finite number"),
        (lambda: Checkpoints([BEST]), "a dict by step"),
        (lambda: Checkpoints({"last": BEST}), "the step of a checkpoint"),
        (lambda: {"mine": Checkpoints({5: None})}, "'mine'.*at step 5: expected a Policy"),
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
    """Both have the same random value, so without fingerprints only the bounds tell them apart."""
    keen = decpomdp.load("tiger", accuracy=0.99)
    other = decpomdp.compare(keen, 3, {"other": LISTEN}, planners=planners, problem="tiger").rows
    rows = tiger({"listen": LISTEN}).rows
    rows += tuple(row if marked else dataclasses.replace(row, fingerprint=None) for row in other)
    assert re.findall(r"upper bound ([\d.]+)", tables.as_text(rows)) == ["5.19", "15.54"]
    with refused("two models are called tiger"):
        paper_tables.as_text(rows)


def test_rows_without_a_fingerprint_join_those_of_their_model():
    older = (dataclasses.replace(row, fingerprint=None) for row in tiger({"older": BEST}).rows)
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


def cancelling(scale):
    """Make a model whose best action earns 0, but for rounding."""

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
    dots, curves, other = comparison_figure.figure_of(study.rows).axes
    assert study.rows[1].seed_high > OPTIMUM + 5
    ends = [bar[:, 0].max() for bars in dots.collections for bar in bars.get_segments()]
    assert max(ends) == pytest.approx(OPTIMUM)
    assert -40 < dots.get_xlim()[0] < study.rows[3].low  # the interval of the sampled row
    assert -10 < curves.get_ylim()[0] < -6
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


def test_the_compare_command_takes_a_best_known_value(cli, tmp_path):
    arguments = "compare", "tiger", "--horizon", 3, "--policy", "random", "--json", "--best-known"
    bests = [json.loads(cli(*arguments, given))["rows"][0]["best_known"] for given in (4, "false")]
    assert bests == [4, None]
    cli(*arguments, 4, "--paper", "--output", "t.md")
    assert "| best known" in (tmp_path / "t.md").read_text()
