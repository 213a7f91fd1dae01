"""Reading and writing the .npz files of table models."""

import enum
import json
import zipfile

import numpy as np
import pytest
from conftest import SAMPLES, built_in, refused
from games import game
from hypothesis import given, strategies
from references import random_model
from user_envs import Corridor, Doors

import decpomdp
from decpomdp import Model
from decpomdp.evaluation.experiments.sweeps.cells import digest

VERSION_1 = SAMPLES / "model-v1.npz"
VERSION_2 = SAMPLES / "model-v2.npz"


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: random_model(1),
        lambda: built_in("trade_comm"),
        lambda: game(0).model,
        lambda: Model.from_rules(
            0, lambda state, _: [((state + 1) % 50, [state] * 2, 1, 0)], actions=[1, 1]
        ),
        lambda: Model.from_env(Corridor, 4, deterministic=True),
        lambda: Model.from_env(Doors, 3, samples=1000),
    ],
    ids=["arrays", "built-in", "rules", "few joint observations", "explored", "estimated"],
)
def test_a_model_comes_back_whole(make, tmp_path):
    (model := make()).save(tmp_path / "model.NPZ")
    (tmp_path / "model.NPZ").rename(tmp_path / "renamed")
    loaded = decpomdp.load(tmp_path / "renamed")
    assert (digest(loaded), loaded.names, loaded.horizon) == (
        digest(model),
        model.names,
        model.horizon,
    )
    assert repr(loaded.native_values) == repr(model.native_values)


def test_the_sample_of_version_1_still_plays_its_env():
    model = decpomdp.load(VERSION_1)
    found = decpomdp.evaluate(model, decpomdp.solve(model, 3), env=Doors(accuracy=1.0), episodes=30)
    assert (model.estimated, model.horizon, found.mean, found.unknown_observations) == (
        True,
        3,
        1,
        0,
    )


def test_an_estimated_model_of_version_1_has_no_trials_to_bound_its_error():
    solution = decpomdp.solve(VERSION_1, 3)
    assert (solution.value, solution.value_error) == (pytest.approx(solution.model_value), 3)


def test_the_sample_of_version_2_values_plans_by_its_held_out_trials():
    solution = decpomdp.solve(VERSION_2, 3)
    assert abs(solution.value - 0.8) <= 4 * solution.value_error < 0.04
    assert solution.value != pytest.approx(solution.model_value)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"held_out_trials": None}, "'trials' is missing"),
        ({"held_out_unmet": np.zeros(3)}, "unmet must be float64 with shape"),
        ({"held_out_start": np.ones(7)}, "start is no distribution"),
        ({"header": {"reward_range": -1}}, "reward_range must be between"),
        ({"header": {"estimated": False}}, "only an estimated model"),
    ],
)
def test_damage_to_the_held_out_trials_is_named(change, message, tmp_path):
    with refused(f"model.npz: .*{message}"):
        decpomdp.load(changed(tmp_path / "model.npz", sample=VERSION_2, **change))


def test_objects_keep_their_text(tmp_path):
    side = enum.Enum("Side", "LEFT RIGHT")
    model = Model.from_rules(0, lambda _, actions: [(0, actions, 1, 0)], actions=[[*side]])
    model.save(tmp_path / "model.npz")
    loaded = decpomdp.load(tmp_path / "model.npz")
    assert loaded.native_values.observation_lookups[0].find(side.RIGHT) == 1
    with refused("the action Side.LEFT was an object"):
        decpomdp.solve(loaded, 1).policy.controllers(loaded, native=True)["agent_0"].act(None)


def changed(path, header=None, sample=VERSION_1, **arrays):
    """Save the sample with other header fields and arrays. An array that is None is left out."""
    arrays = dict(np.load(sample)) | arrays
    fields = json.loads(arrays["header"].tobytes()) | (header or {})
    arrays["header"] = np.frombuffer(json.dumps(fields).encode(), np.uint8)
    np.savez(path, **{name: array for name, array in arrays.items() if array is not None})
    return path


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"header": {"version": 3}}, "version 3 is unknown"),
        ({"header": {"format": "other"}}, "not a file with"),
        ({"header": {"discount": 2}}, "discount must be between"),
        ({"header": {"native": {}}}, "is missing"),
        ({"reward": None}, "'reward' is missing"),
        ({"start": np.ones(7)}, "start is no distribution"),
        ({"start": np.array([print], object)}, "Object arrays cannot be loaded"),
        ({"terminal": np.ones(7, bool)}, "a terminal state .* must keep the state"),
        ({"allowed_1": np.zeros((7, 3), bool)}, "allows no action"),
        ({"first": np.zeros(3)}, "first must be int64 with shape"),
    ],
)
def test_damage_is_named(change, message, tmp_path):
    with refused(f"model.npz: .*{message}"):
        decpomdp.load(changed(tmp_path / "model.npz", **change))


def test_a_header_that_is_not_utf_8_is_refused(tmp_path):
    arrays = dict(np.load(VERSION_1))
    header = b'{"name": "caf\xe9", ' + arrays["header"].tobytes()[1:]
    np.savez(tmp_path / "model.npz", **arrays | {"header": np.frombuffer(header, np.uint8)})
    with refused("model.npz, byte 14 of the header: this is not UTF-8"):
        decpomdp.load(tmp_path / "model.npz")


def test_other_archives_and_cut_files_are_refused(tmp_path):
    path = tmp_path / "model.npz"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("notes.txt", "hello")
    with refused('not a file with "format"'):
        decpomdp.load(path)
    for size in (0, 100, len(VERSION_1.read_bytes()) - 5):
        path.write_bytes(VERSION_1.read_bytes()[:size])
        with refused("damaged model file"):
            decpomdp.load(path)


def test_an_array_whose_header_is_no_python_is_refused(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "model.npz", "w") as archive:
        archive.writestr("header.npy", b"\x93NUMPY\x01\x00\x0a\x00{'descr':\n")
    with refused("damaged model file"):
        decpomdp.load(path)


@given(strategies.data())
def test_no_index_out_of_range_reaches_a_kernel(tmp_path, data):
    arrays = dict(np.load(VERSION_1))
    name = data.draw(
        strategies.sampled_from([key for key in arrays if arrays[key].dtype.kind == "i"])
    )
    place = data.draw(strategies.integers(0, len(arrays[name]) - 1))
    arrays[name][place] = data.draw(strategies.sampled_from([-1, 1000, 2**31 - 1]))
    with refused("damaged model file"):
        decpomdp.load(changed(tmp_path / "model.npz", **{name: arrays[name]}))
