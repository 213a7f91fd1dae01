"""CSV files mark the values that are not exact, and hold no formulas."""

import csv
from pathlib import Path

import pytest
from gymnasium.spaces import Discrete
from pettingzoo import ParallelEnv

import decpomdp

LISTEN = decpomdp.FiniteMemory(lambda step, seen: [1, 0, 0])
LISTENERS = {"agent_0": lambda seen: 0, "agent_1": lambda seen: 0}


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


@pytest.mark.slow
def test_paper_csv_marks_an_estimated_model(tmp_path):
    """Values in an estimated model do not read just as those in a certain model do."""
    policy = decpomdp.FiniteMemory(lambda step, seen: [0, 1])
    assert paper_csv(tmp_path, lift(estimated=True), 2, policy) != paper_csv(
        tmp_path, lift(estimated=False), 2, policy
    )


@pytest.mark.slow
def test_cells_csv_marks_an_estimated_model(cli):
    lift(estimated=True).save("a.npz")
    lift(estimated=False).save("b.npz")
    sweep = 'problems = ["a.npz", "b.npz"]\nhorizons = [2]\nplanners = ["anytime"]\nepisodes = 100'
    assert [cell["kind"] for cell in cells_of(cli, sweep)] == ["estimated", "exact"]


@pytest.mark.slow
def test_cells_csv_marks_a_sampled_value(cli):
    """The value of a large team at an infinite horizon is a mean of episodes."""
    sweep = 'problems = [{name = "fire_fighting_graph", agents = 20}]\nhorizons = [inf]\n'
    sweep += 'discount = 0.5\nplanners = ["anytime"]\nepisodes = 100\ntime_limit = 0.5'
    (cell,) = cells_of(cli, sweep)
    assert (cell["kind"], float(cell["value_error"]) > 0) == ("sampled", True)


def test_paper_csv_header_holds_no_formula(tmp_path):
    titles = next(csv.reader(paper_csv(tmp_path, "tiger", 2, LISTEN, problem="=1+1").splitlines()))
    assert titles == ["method", "'=1+1, horizon 2"]
