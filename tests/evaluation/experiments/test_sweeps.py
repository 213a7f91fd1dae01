"""Sweeps: what is stored and found again, and how cells run on processes and on Dask."""

import contextlib
import dataclasses
import gc
import json
import multiprocessing
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
import warnings
from multiprocessing.queues import SimpleQueue
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from conftest import SAMPLES, refused

import decpomdp
from decpomdp.core import processes
from decpomdp.evaluation.experiments import sweeps
from decpomdp.evaluation.experiments.sweeps import store, workers
from decpomdp.evaluation.experiments.sweeps.cells import compute, failure
from decpomdp.evaluation.experiments.sweeps.sweep_file import read_sweep

CELL = "cells/022c6b47a1b37d8d6c6c.json"
POLICY = "policies/022c6b47a1b37d8d6c6c.json"
BASELINE = "cells/b3f491172fe7f4879137.json"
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
    """Run cells in this process, for tests that need not wait for workers to start."""
    monkeypatch.setattr(
        workers, "locally", lambda cells, _: ((cell, compute(cell)) for cell in cells)
    )


def values(found):
    return [row["value"] for row in found.rows]


def stored_cells(output):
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


@pytest.mark.slow
@pytest.mark.usefixtures("in_process")
def test_a_rerun_does_only_what_is_missing_or_changed(folder):
    def run(text=SMALL):
        (folder / "small.toml").write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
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


@pytest.fixture
def older(tmp_path, in_process):
    """A folder that release 0.1.0 wrote."""
    return shutil.copytree(SAMPLES / "sweep-v1", tmp_path / "older")


def rerun(folder, **options):
    return decpomdp.sweep(folder / "sweep.toml", folder, **options)


def contents(folder):
    return {path: path.read_bytes() for path in folder.glob("*/*.json")}


def change_json(path, keys, value):
    """Set the entry that the dotted keys lead to, or with ... remove it."""
    document = owner = json.loads(path.read_text())
    *outer, last = keys.split(".")
    for key in outer:
        owner = owner[key]
    owner[last] = value
    if value is ...:
        del owner[last]
    path.write_text(json.dumps(document))


def test_older_cells_are_kept_and_counted_once(older):
    before = contents(older)
    with pytest.warns(UserWarning, match="2 of 2 cells are from an older .*--refresh") as caught:
        found = rerun(older)
    ours = [warning for warning in caught if warning.category is UserWarning]
    assert (len(ours), found.computed, found.older, contents(older)) == (1, 0, 2, before)
    assert values(found) == [pytest.approx(5.1908125)]
    policy = decpomdp.Policy.load(older / found.rows[0]["policy"])
    assert decpomdp.evaluate("tiger", policy).exact == pytest.approx(5.1908125)


@pytest.mark.slow
def test_refresh_redoes_the_older_cells_alone(older, cli):
    arguments = "sweep", older / "sweep.toml", "--output", older, "--refresh", "--json"
    assert json.loads(cli(*arguments))["computed"] == 2
    assert json.loads((older / CELL).read_text())["package_version"] == decpomdp.__version__
    for release, computed in (decpomdp.__version__, 0), ("0.1.10", 1), ("10.0.0", 0):
        change_json(older / CELL, "package_version", release)
        assert rerun(older, refresh=True).computed == computed


def test_a_failed_refresh_keeps_the_older_result(older, cli, monkeypatch):
    before = contents(older)
    lost = failure(MemoryError())
    monkeypatch.setattr(workers, "locally", lambda cells, _: ((cell, lost) for cell in cells))
    arguments = "sweep", older / "sweep.toml", "--output", older, "--refresh", "--json"
    with pytest.warns(UserWarning, match="keeps its older result: MemoryError"):
        assert values(rerun(older, refresh=True)) == [pytest.approx(5.1908125)]
    with warnings.catch_warnings(action="ignore"):
        assert json.loads(cli(*arguments, status=1))["older"] == 2
    assert contents(older) == before


def another_policy(**arguments):
    given = {"model": "tiger", "horizon": 3, "planner": "maa"} | arguments
    return lambda folder: decpomdp.solve(**given).policy.save(folder / POLICY)


def change_first_action(folder):
    """Leave a valid policy that still records the cell's settings."""
    document = json.loads((folder / POLICY).read_text())
    document["agents"][0]["layers"][0]["action"] = [1]
    (folder / POLICY).write_text(json.dumps(document))


DAMAGES = {
    "another action": change_first_action,
    "truncated policy": lambda folder: os.truncate(folder / POLICY, 300),
    "no policy": lambda folder: (folder / POLICY).unlink(),
    "another seed's policy": another_policy(seed=1),
    "another planner's policy": another_policy(planner="baga"),
    "another horizon's policy": another_policy(horizon=2),
    "another model's policy": another_policy(model="broadcast"),
    "truncated cell": lambda folder: os.truncate(folder / CELL, 300),
    "another cell": lambda folder: shutil.copy(folder / BASELINE, folder / CELL),
}
for entry in [
    (POLICY, "version", ...),
    (POLICY, "agents", [{}]),
    (BASELINE, "result.upper_bound", None),
    (CELL, "version", ...),
    (CELL, "version", "1"),
    (CELL, "package_version", 2),
    (CELL, "settings", []),
    (CELL, "result", "error"),
    (CELL, "result.seconds", "soon"),
    (CELL, "result.optimal", ...),
    (CELL, "result.upper_bound", float("nan")),
    (CELL, "result.evaluation", "exact mean"),
    (CELL, "result.evaluation.exact", "5"),
    (CELL, "result.evaluation.episodes", 0),
    (CELL, "result.evaluation.standard_error", None),
]:
    DAMAGES[str(entry)] = lambda folder, entry=entry: change_json(folder / entry[0], *entry[1:])


@pytest.mark.slow
@pytest.mark.parametrize("refreshed", [False, True])
@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.filterwarnings("ignore:.*older release")
def test_a_damaged_cell_is_redone_alone(older, damage, refreshed, monkeypatch):
    monkeypatch.setattr(sweeps, "_plot", lambda *_: None)
    if refreshed:
        rerun(older, refresh=True)
    DAMAGES[damage](older)
    with pytest.warns(UserWarning, match="is damaged, and runs again"):
        found = rerun(older)
    assert (found.computed, values(found)) == (1, [pytest.approx(5.1908125)])
    assert rerun(older).computed == 0


@pytest.mark.parametrize("refreshed", [False, True])
@pytest.mark.parametrize("name", [CELL, POLICY])
@pytest.mark.filterwarnings("ignore:.*is damaged")
def test_a_file_of_a_later_version_is_left_alone(older, name, refreshed):
    if refreshed:
        rerun(older, refresh=True)
    change_json(older / name, "version", 99)
    before = contents(older)
    with refused("version 99 is unknown"):
        rerun(older, refresh=True)
    assert contents(older) == before


def test_a_rerun_parses_no_policy_that_has_a_digest(older, monkeypatch):
    rerun(older, refresh=True)
    monkeypatch.delattr(decpomdp.Policy, "load")
    assert rerun(older).computed == 0


def test_progress_can_be_true(older):
    assert rerun(older, refresh=True, progress=True).computed == 2
    with refused("progress is True, or a function"):
        rerun(older, progress="bar")
    with refused("sweep takes two paths"):
        decpomdp.sweep({"problems": ["tiger"]}, older)


@pytest.mark.slow
def test_a_failed_cell_is_recorded_and_the_rest_go_on(cli, folder):
    (folder / "fails.toml").write_text(
        'problems = ["mars"]\nhorizons = [9]\nplanners = ["mbdp", "dp"]'
    )
    rows = json.loads(cli("sweep", "fails.toml", "--output", "out", "--json", status=1))["rows"]
    assert (rows[0]["value"] > 0, rows[1]["value"]) == (True, None)
    assert "memory limit" in rows[1]["error"]
    assert "memory limit" in (folder / "out" / "cells.csv").read_text()


class Fatal(int):
    """A seed that kills the process which unpickles it."""

    def __reduce__(self):
        return os._exit, (1,)


@pytest.mark.slow
def test_a_cell_that_kills_its_process_fails_alone(folder):
    cells = read_sweep(folder / "small.toml")[1:3]
    cells[0] = dataclasses.replace(cells[0], seed=Fatal())
    results = {cell: result for cell, (result, _) in workers.locally(cells, 1)}
    assert ["error" in results[cell] for cell in cells] == [True, False]


@pytest.mark.slow
def test_a_process_that_dies_takes_no_other_with_it(folder):
    cells = read_sweep(folder / "small.toml")[1:5]
    cells[1] = dataclasses.replace(cells[1], seed=Fatal())
    results = {cell: result for cell, (result, _) in workers.locally(cells, 2)}
    assert ["error" in results[cell] for cell in cells] == [False, True, False, False]


@pytest.mark.slow
def test_a_process_that_dies_between_cells_fails_none(folder):
    finished = workers.locally(read_sweep(folder / "small.toml")[1:3], 1)
    next(finished)
    (worker,) = multiprocessing.active_children()
    worker.kill()
    wait_for(lambda: not multiprocessing.active_children())
    time.sleep(0.5)  # for the executor's thread to notice
    assert ["error" in result for _, (result, _) in finished] == [False]


def die_while_answering(cell):
    """Begin a long message on the worker's pipe for results, as if killed in the middle of it."""
    (queue,) = (item for item in gc.get_objects() if type(item) is SimpleQueue)
    os.write(queue._writer.fileno(), (10**6).to_bytes(4, "big") + b"the beginning")
    os._exit(1)


@pytest.mark.skipif(sys.platform == "win32", reason="writes to a pipe's descriptor")
def test_a_process_that_dies_while_it_answers_does_not_hang_the_sweep(monkeypatch):
    monkeypatch.setattr(workers, "compute", die_while_answering)
    ((_, (result, _)),) = workers.locally([None], 1)
    assert "its process died" in result["error"]


@pytest.mark.parametrize(("platform", "most"), [("win32", 61), ("linux", 100)])
def test_windows_gets_no_more_processes_than_it_can_wait_for(platform, most, monkeypatch):
    def wait(futures, *_):
        raise InterruptedError(len(futures))

    monkeypatch.setattr(processes, "sys", SimpleNamespace(platform=platform))
    monkeypatch.setattr(workers, "_SoloExecutor", Mock)
    monkeypatch.setattr(workers, "wait", wait)
    with pytest.raises(InterruptedError, match=f"^{most}$"):
        next(workers.locally([None] * 200, 100))


@pytest.mark.slow
def test_killing_the_sweep_loses_and_repeats_nothing(folder):
    with process("decpomdp", "sweep", "long.toml", "--output", "out", cwd=folder):
        wait_for(lambda: len(stored_cells(folder / "out")) >= 3)
    before = stored_cells(folder / "out")
    found = decpomdp.sweep(folder / "long.toml", folder / "out")
    assert 0 < found.computed == 21 - len(before)
    assert before.items() <= stored_cells(folder / "out").items()
    assert None not in values(found)


@pytest.mark.slow
def test_ctrl_c_reaches_the_caller_with_the_finished_cells(folder):
    def interrupt(done, _):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        decpomdp.sweep(folder / "long.toml", folder / "out", processes=1, progress=interrupt)
    (found,) = caught.value.args
    assert (found.computed, len(found.rows), len(stored_cells(folder / "out"))) == (3, 2, 3)
    assert found.comparison.rows[1].seeds == 2
    assert "anytime" in (folder / "out" / "summary.md").read_text()
    assert not multiprocessing.active_children()


def test_ctrl_c_does_not_part_a_cell_from_its_policy(older, monkeypatch):
    def write_and_interrupt(path, text, write=store.write_file):
        write(path, text)
        if path == older / POLICY:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(store, "write_file", write_and_interrupt)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        rerun(older, refresh=True)
    signal.signal(signal.SIGINT, before)
    assert rerun(older).computed == 0


WITH_A_SLOW_CELL = """
problems = ["mars"]
horizons = [9]
planners = ["baga", {name = "anytime", time_limit = 900}]
"""
COMMAND = """import signal, decpomdp.cli
signal.signal(signal.SIGINT, signal.default_int_handler)
decpomdp.cli.main("sweep slow.toml --output out --processes 1".split())"""


def has_worker(pid):
    return len(Path(f"/proc/{pid}/task/{pid}/children").read_text().split()) == 2


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="looks for processes in /proc")
@pytest.mark.parametrize(("ending", "cells"), [("SIGINT", 0), ("SIGINT", 2), ("SIGKILL", 2)])
def test_no_process_outlives_the_sweep(folder, ending, cells):
    (folder / "slow.toml").write_text(WITH_A_SLOW_CELL)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", COMMAND]
    with subprocess.Popen(command, cwd=folder, start_new_session=True, **pipes) as running:
        wait_for(lambda: has_worker(running.pid) and len(stored_cells(folder / "out")) == cells)
        # A terminal sends Ctrl-C to the whole group.
        (os.killpg if ending == "SIGINT" else os.kill)(running.pid, signal.Signals[ending])
        printed, notes = running.communicate(timeout=240)  # until no process holds the pipes
    if ending == "SIGINT":
        assert (running.returncode, "baga" in printed) == (130, cells > 0)
        assert notes.strip() == f"Ran {cells} cells. The results are in out."
        assert not list(folder.rglob("*.tmp"))


@pytest.mark.slow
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


@pytest.mark.slow
def test_dask_blames_only_the_cell_that_kills_its_workers(folder):
    distributed = pytest.importorskip("distributed")
    baseline, *cells = read_sweep(folder / "small.toml")[:3]
    cells = [dataclasses.replace(baseline, seed=Fatal()), *cells]
    strict = {"allowed-failures": 0, "worker-saturation": "inf"}  # a death blames all cells at once
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.importorskip("dask").config.set(
            {f"distributed.scheduler.{key}": value for key, value in strict.items()}
        ),
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster,
    ):
        results = dict(workers.on_dask(cells, cluster.scheduler_address))
    assert ["error" in results[cell][0] for cell in cells] == [True, False, False]


@pytest.mark.slow
def test_a_method_that_fails_on_one_seed_has_no_row(folder, monkeypatch):
    def flaky(cells, _):
        for cell in cells:
            fails = (cell.label, cell.seed) == ("baga", 1)
            yield cell, failure(MemoryError("unlucky")) if fails else compute(cell)

    monkeypatch.setattr(workers, "locally", flaky)
    found = decpomdp.sweep(folder / "small.toml", folder / "out")
    assert "baga" not in {row.name for row in found.comparison.rows}
    assert "baga has no row for corridor.dpomdp at horizon 3, as it failed on seed 1" in str(found)
    assert sum(row["name"] == "baga" for row in found.rows) == 6


def test_a_cell_of_release_0_2_on_an_estimated_model_gets_an_error_that_holds(tmp_path):
    shutil.copy(SAMPLES / "model-v1.npz", tmp_path)
    shutil.copytree(SAMPLES / "sweep-estimated", tmp_path / "out")
    shutil.copy(tmp_path / "out" / "sweep.toml", tmp_path)
    with pytest.warns(UserWarning, match="2 of 2 cells are from an older release"):
        found = decpomdp.sweep(tmp_path / "sweep.toml", tmp_path / "out")
    assert (found.computed, found.rows[0]["kind"], found.rows[0]["value_error"]) == (
        0,
        "estimated",
        3,
    )


def test_a_table_of_release_0_2_says_that_its_estimates_flatter():
    saved = decpomdp.Comparison.load(SAMPLES / "sweep-estimated" / "summary.json")
    assert "0.52 ± ?" in str(saved) and "flatter a plan" in str(saved)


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
        ("max_trees = [1, 2]", "time_limit = [1, -1]", "time_limit must be above 0"),
        ("max_trees = [1, 2]", "memory_limit = '4GB'", "memory_limit must be a finite number"),
        ("max_trees = [1, 2]", "target = nan", "target must be a finite number"),
        (
            '"baga"',
            "{name = 'anytime', start = 'best.json'}",
            "start must be a deterministic Policy",
        ),
        ('"baga"', '"iql"', "iql is a learner"),
        ("episodes = 100", "episodes = 1", "episodes must be at least 2"),
        ("episodes = 100", "discount = 2", "discount must be"),
        ("[0, 1]", "[0, -1]", "seed must be at least 0"),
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


@pytest.mark.slow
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
