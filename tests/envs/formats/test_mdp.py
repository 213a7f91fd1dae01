"""Cassandra's format without observations, in which the agent sees the state."""

import numpy as np
import pytest
from conftest import CASE_FILES, refused

import decpomdp
from decpomdp.envs.formats.dpomdp.reader import parse_model

KETTLE = (CASE_FILES / "kettle.mdp").read_text()
GUESS = "states: 3\nactions: 3\nT: * identity\n"


@pytest.mark.slow
def test_the_agent_sees_the_state():
    assert decpomdp.solve(CASE_FILES / "kettle.mdp", 6).value == pytest.approx(5.941230, abs=1e-6)
    guess = parse_model([GUESS + "R: 0 : 0 : * 1\nR: 1 : 1 : * 1\nR: 2 : 2 : * 1\n"])
    assert decpomdp.solve(guess, 2).value == pytest.approx(2)  # a blind first step would give 4/3


def test_observations_are_the_states():
    model = parse_model([KETTLE])
    assert model.observations == (model.states,)
    assert model.outcomes("cold", ["heat"]) == pytest.approx(
        np.array([(0, 0, 0.3, -1), (1, 1, 0.6, -1), (2, 2, 0.1, -2)])
    )
    assert model.conditions.opening.observation.tolist() == [0, 1, 2]


def test_each_form_of_a_reward():
    head = "states: 3\nactions: 2\nvalues: cost\nstart: 1\nT: * uniform\n"
    numbers = np.arange(18).reshape(2, 3, 3)
    cells = [f"R: {a} : {s} : {n} {numbers[a, s, n]}" for a, s, n in np.ndindex(2, 3, 3)]
    rows = [f"R: {a} : {s}\n{str(numbers[a, s])[1:-1]}" for a, s in np.ndindex(2, 3)]
    matrices = [f"R: {a}\n{str(numbers[a].ravel())[1:-1]}" for a in range(2)]
    for lines in (cells, rows, matrices):
        model = parse_model([head + "\n".join(lines) + "\n"])
        assert model.table.reward.tolist() == (-numbers).ravel().tolist()
        assert model.start.tolist() == [0, 1, 0]


@pytest.mark.parametrize("repeats", [1, 20])
@pytest.mark.parametrize("line", ["O: * : * : 0 1", "R: 0 : 0 : * : * 1", "R: 0 : 0 : 1 : 0"])
def test_a_pomdp_without_its_observations_is_no_mdp(line, repeats):
    with refused("line 4: missing section: 'observations:'"):
        parse_model([GUESS + f"{line}\n" * repeats])


def test_a_team_has_no_mdp_form():
    with refused("missing section: 'observations:'"):
        parse_model(["agents: 1\n" + GUESS])
