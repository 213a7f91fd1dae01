import contextlib
import dataclasses
import json
import os
import shutil
import socket
import subprocess
import sys
import time

import pytest
from conftest import SAMPLES, refused

import decpomdp
from decpomdp.evaluation.experiments.sweeps import workers
from decpomdp.evaluation.experiments.sweeps.cells import compute
from decpomdp.evaluation.experiments.sweeps.plan import read_sweep

SMALL = """
problems = ["corridor.dpomdp", {name = "tiger", agents = [2, 3]}]
horizons = [3]
planners = ["baga", {name = "imbdp", max_trees = [1, 2]}]
learners = [{name = "vdn", training_episodes = 2000}]
seeds = [0, 1]
episodes = 100
"""
LONG = """
problems = ["corridor.dpomdp"]
horizons = [6]
planners = [{name = "anytime", effort = 0.3}, "imbdp"]
seeds = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]
"""


@pytest.fixture
def folder(tmp_path):
    shutil.copy(SAMPLES / "corridor.dpomdp", tmp_path)
    (tmp_path / "small.toml").write_text(SMALL)
    (tmp_path / "long.toml").write_text(LONG)
    return tmp_path


@pytest.fixture
def in_process(monkeypatch):
    """For tests of what is stored, which need not wait for processes to start."""
    monkeypatch.setattr(
        workers, "locally", lambda cells, _: ((cell, compute(cell)) for cell in cells)
    )


def values(found):
    return [row["value"] for row in found.rows]


def stored(output):
    return {path.name: path.stat().st_mtime_ns for path in (output / "cells").glob("*.json")}


def wait_for(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@contextlib.contextmanager
def process(*arguments, cwd):
    command = [sys.executable, "-m", *map(str, arguments)]
    with subprocess.Popen(
        command, cwd=cwd, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as running:
        try:
            yield running
        finally:
            running.kill()


@pytest.mark.usefixtures("in_process")
def test_a_rerun_does_only_what_is_missing_or_changed(folder):
    def run(text=SMALL):
        (folder / "small.toml").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
        return decpomdp.sweep(folder / "small.toml", folder / "out")

    first = run()
    assert (len(first.rows), first.computed, len(first.comparison.rows)) == (24, 27, 15)
    for row in first.rows[8:16]:
        policy = decpomdp.Policy.load(folder / "out" / row["policy"])
        assert decpomdp.evaluate("tiger", policy).exact == pytest.approx(row["value"])
    again = run()
    assert (again.computed, again.rows, again.comparison) == (0, first.rows, first.comparison)
    assert run(SMALL.replace("[1, 2]", "[1, 4]")).computed == 6

    (folder / "out" / first.rows[0]["policy"]).unlink()
    (folder / "out" / first.rows[1]["policy"].replace("policies", "cells")).write_text("{")
    with pytest.warns(UserWarning, match="damaged"):
        assert run().computed == 2
    (folder / "corridor.dpomdp").write_text(
        (SAMPLES / "corridor.dpomdp").read_text().replace("4.5", "4.500000001")
    )
    assert run().computed == 9


@pytest.mark.usefixtures("in_process")
def test_version_1_results_open_and_later_ones_are_left_alone(tmp_path):
    folder = shutil.copytree(SAMPLES / "sweep-v1", tmp_path / "sweep")
    found = decpomdp.sweep(folder / "sweep.toml", folder)
    assert (found.computed, values(found)) == (0, [pytest.approx(5.1908125)])
    policy = decpomdp.Policy.load(folder / found.rows[0]["policy"])
    assert decpomdp.evaluate("tiger", policy).exact == pytest.approx(5.1908125)
    cell = next((folder / "cells").iterdir())
    cell.write_text(json.dumps(json.loads(cell.read_text()) | {"version": 99}))
    with refused("version 99 is unknown"):
        decpomdp.sweep(folder / "sweep.toml", folder)


def test_a_failed_cell_is_recorded_and_the_rest_go_on(cli, folder):
    (folder / "fails.toml").write_text(
        'problems = ["mars"]\nhorizons = [9]\nplanners = ["mbdp", {name = "mbdp", max_trees = 99}]'
    )
    rows = json.loads(cli("sweep", "fails.toml", "--output", "out", "--json", status=1))["rows"]
    assert (rows[0]["value"] > 0, rows[1]["value"]) == (True, None)
    assert "memory limit" in rows[1]["error"]
    assert "memory limit" in (folder / "out" / "cells.csv").read_text()


class Fatal(int):
    def __reduce__(self):
        return os._exit, (1,)


def test_a_cell_that_kills_its_process_fails_alone(folder):
    cells = read_sweep(folder / "small.toml")[1:3]
    cells[0] = dataclasses.replace(cells[0], seed=Fatal())
    results = {cell: result for cell, (result, _) in workers.locally(cells, 1)}
    assert ["error" in results[cell] for cell in cells] == [True, False]


def test_killing_the_sweep_loses_and_repeats_nothing(folder):
    with process("decpomdp", "sweep", "long.toml", "--output", "out", cwd=folder):
        wait_for(lambda: len(stored(folder / "out")) >= 3)
    before = stored(folder / "out")
    found = decpomdp.sweep(folder / "long.toml", folder / "out")
    assert 0 < found.computed == 21 - len(before)
    assert before.items() <= stored(folder / "out").items()
    assert None not in values(found)


def test_dask_gives_the_local_values_even_if_a_worker_is_killed(folder, tmp_path_factory):
    elsewhere = tmp_path_factory.mktemp("cluster")
    note = elsewhere / "address"
    local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    local += "--scheduler-file", note
    worker = "dask", "worker", "--nthreads", 1, "--no-nanny", *local
    with (
        process("dask", "scheduler", "--port", 0, *local, cwd=elsewhere),
        process(*worker, cwd=elsewhere) as doomed,
        process(*worker, cwd=elsewhere),
    ):
        wait_for(lambda: note.exists() and note.read_text().endswith("}"))
        address = json.loads(note.read_text())["address"]
        with pytest.importorskip("distributed").Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        found = decpomdp.sweep(
            folder / "long.toml",
            folder / "dask",
            scheduler=address,
            progress=lambda done, _: done == 3 and doomed.kill(),
        )
        assert doomed.wait(10) != 0
    assert values(found) == values(decpomdp.sweep(folder / "long.toml", folder / "local"))
    assert None not in values(found)


def test_an_unreachable_scheduler_is_named(folder, monkeypatch):
    monkeypatch.setattr(workers, "CONNECT_SECONDS", 0.5)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with refused(f"cannot reach a Dask scheduler at {address}"):
            decpomdp.sweep(folder / "small.toml", folder / "out", scheduler=address)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizons", "horizon", "unknown key 'horizon'. Did you mean 'horizons'"),
        ("max_trees", "max_tree", "Did you mean 'max_trees'"),
        ("agents", "agent", "Did you mean 'agents'"),
        ("training_episodes", "episode", "unknown vdn option"),
        ('"baga"', '"bag"', "Did you mean 'baga'"),
        ("[3]", "[0]", "horizon must be at least 1"),
        ("[3]", "[]", "'horizons' must list at least one"),
        ("horizons = [3]", "", "'horizons' is missing"),
        ("[3]", "[3", "not valid TOML .*line"),
        ("corridor", "hall", "hall.dpomdp: no such file"),
    ],
)
def test_a_faulty_sweep_file_is_refused_before_any_work(folder, old, new, message):
    (folder / "small.toml").write_text(SMALL.replace(old, new))
    with refused(f"small.toml: .*{message}"):
        decpomdp.sweep(folder / "small.toml", folder / "out")
    assert not (folder / "out").exists()
