"""Files that 0.1.0 wrote, and the built-ins' tables that they depend on."""

import csv
import gzip
import json
import shutil

import pytest
from conftest import SAMPLES

import decpomdp

STORED = SAMPLES / "release-0.1.0"
POLICIES = json.loads((STORED / "policies.json").read_text())
FINGERPRINTS = json.loads((STORED / "fingerprints.json").read_text())


def model_of(name):
    source = POLICIES[name]["model"]
    return decpomdp.load(
        STORED / source if "/" in source else source, **POLICIES[name]["parameters"]
    )


def parsed(text):
    try:
        return json.loads(text)
    except ValueError:
        return text


def assert_same_table(path, stored, but=""):
    """Later columns may be added, and so may keys among the settings."""
    now, then = (list(csv.DictReader(file.read_text().splitlines())) for file in (path, stored))
    for new, old in zip(now, then, strict=True):
        assert list(new)[: len(old)] == list(old)
        for column in old.keys() - {but}:
            found, expected = parsed(new[column]), parsed(old[column])
            if isinstance(expected, dict):
                assert expected.items() <= found.items(), old
            elif isinstance(expected, float):
                assert found == pytest.approx(expected, rel=1e-9, abs=1e-9), (column, old)
            else:
                assert found == expected, (column, old)


@pytest.mark.slow
@pytest.mark.parametrize("label", FINGERPRINTS)
def test_fingerprint(label):
    name, *pairs = label.split()
    parameters = {key: parsed(value) for key, value in (pair.split("=") for pair in pairs)}
    assert decpomdp.load(name, **parameters).fingerprint == FINGERPRINTS[label]


@pytest.mark.parametrize("name", POLICIES)
def test_a_policy_keeps_its_value(name, tmp_path):
    policy = decpomdp.Policy.load(STORED / "policies" / name)
    policy.save(tmp_path / name)
    for copy in (policy, decpomdp.Policy.load(tmp_path / name)):
        found = decpomdp.evaluate(model_of(name), copy, episodes=2)
        assert found.exact == pytest.approx(POLICIES[name]["exact"], rel=1e-11)
        assert found.exact_deviation == pytest.approx(POLICIES[name]["exact_deviation"])


@pytest.mark.parametrize("name", POLICIES)
def test_controllers_follow_the_file(name):
    path = STORED / "policies" / name
    data = path.read_bytes()
    document = json.loads(gzip.decompress(data) if name.endswith(".gz") else data)
    policy = decpomdp.Policy.load(path)
    assert (policy.horizon, dict(policy.settings)) == (document["horizon"], document["settings"])
    for agent in document["agents"]:
        controller = policy.controllers(model_of(name))[agent["name"]]
        count = len(agent["observations"])
        for heard in range(count):
            controller.reset()
            node, observation = 0, count
            for layer in agent["layers"]:
                assert controller.act(observation) == layer["action"][node]
                node, observation = layer["next"] and layer["next"][node][heard], heard


@pytest.mark.parametrize(
    ("file", "name"),
    [("tiger.dpomdp", "tiger-maa.json"), ("recycling.dpomdp.gz", "recycling-anytime.json")],
)
def test_an_exported_model_is_read(file, name):
    model, original = decpomdp.load(STORED / "models" / file), model_of(name)
    for member in ("fingerprint", "discount", "actions", "observations"):
        assert getattr(model, member) == getattr(original, member)
    found = decpomdp.evaluate(model, decpomdp.Policy.load(STORED / "policies" / name), episodes=2)
    assert found.exact == pytest.approx(POLICIES[name]["exact"], rel=1e-11)


def test_rounded_rows_get_one_warning():
    with pytest.warns(UserWarning) as caught:
        decpomdp.load(STORED / "models" / "rounded.dpomdp")
    assert len([warning for warning in caught if "MADP" not in str(warning.message)]) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")  # about rounded rows, or cells that are older
@pytest.mark.parametrize("name", ["study", "methods", "shared", "tables"])
def test_a_rerun_finds_every_cell(name, tmp_path):
    sweeps, output = STORED / "sweeps", tmp_path / name
    shutil.copytree(sweeps / name, output)
    found = decpomdp.sweep(sweeps / f"{name}.toml", output, processes=1)
    new = [
        f"{row['problem']}: {row['name']}"
        for row in found.rows
        if row["error"] or not (sweeps / name / row["policy"]).exists()
    ]
    assert found.computed == 0, f"the keys of these cells changed: {new}"
    assert isinstance(found.comparison, decpomdp.Comparison)
    assert_same_table(output / "cells.csv", sweeps / f"{name}-cells.csv", but="policy")
    assert_same_table(output / "summary.csv", sweeps / f"{name}-summary.csv")
    for row in found.rows:
        assert decpomdp.Policy.load(output / row["policy"]).horizon == row["horizon"]


@pytest.mark.slow
def test_a_sweep_reports_progress(tmp_path):
    plan, seen = tmp_path / "plan.toml", []
    plan.write_text('problems = ["tiger"]\nhorizons = [1]\nplanners = ["baga"]')
    decpomdp.sweep(plan, tmp_path, processes=1, progress=lambda *counts: seen.append(counts))
    assert seen[-1] == (2, 2)
