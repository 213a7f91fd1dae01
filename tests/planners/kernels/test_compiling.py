"""The cache of compiled kernels, the helpers that fill it, and running without a compiler."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from decpomdp.planners.kernels import cache, helpers

FILES = {
    "__init__.py": "",
    "shapes.py": "from typing import NamedTuple\nclass Pair(NamedTuple):\n    a: int\n    b: int\n",
    "numbers.py": "FACTOR = 2\n",
    "inner.py": """
from decpomdp.planners.kernels.jit import leaf
from toy.numbers import FACTOR

@leaf
def scaled(number):
    return FACTOR * number
""",
    "outer.py": """
from decpomdp.planners.kernels.jit import kernel
from toy.inner import scaled

@kernel
def first(pair):
    return scaled(pair.a)
""",
}
CALL = """
from decpomdp.planners.kernels import cache
from toy.outer import first
from toy.shapes import Pair
cache.on_miss.append(lambda writable: print("compiled" if writable else "uncached", end=" "))
print(first(Pair(3, 5)))
"""


def python(code, folder, **environment):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")} | environment
    command = [sys.executable, "-B", "-W", "error", "-c", code]
    ended = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    return ended.stdout.strip()


@pytest.fixture
def toy(tmp_path):
    (tmp_path / "toy").mkdir()
    for name, text in FILES.items():
        (tmp_path / "toy" / name).write_text(text)
    return tmp_path


@pytest.mark.slow
def test_a_change_to_anything_in_a_kernel_compiles_it_anew(toy):
    assert [python(CALL, toy) for _ in range(2)] == ["compiled 6", "6"]
    for name, old, new, result in (
        ("shapes.py", "a: int\n    b", "b: int\n    a", 10),
        ("numbers.py", "2", "3", 15),
        ("inner.py", "* number", "+ number", 8),
    ):
        (toy / "toy" / name).write_text(FILES[name].replace(old, new))
        assert python(CALL, toy) == f"compiled {result}"


@pytest.mark.slow
@pytest.mark.parametrize("cached", [False, True])
def test_an_update_under_a_running_process_does_not_mix_old_and_new_kernels(toy, cached):
    updated = FILES["inner.py"].replace("* number", "+ number")
    update = f"import toy.outer, pathlib; pathlib.Path('toy/inner.py').write_text({updated!r})"
    if cached:
        python(CALL, toy)
    assert python(update + CALL, toy) == "uncached 6"
    assert python(CALL, toy) == "compiled 5"


@pytest.mark.slow
def test_a_damaged_cache_is_rebuilt(toy):
    python(CALL, toy)
    (file,) = (toy / "cache").rglob("*.nbc")
    whole = file.read_bytes()
    for damaged in (whole[: len(whole) // 2], b"", whole[:-500] + bytes(500)):
        file.write_bytes(damaged)
        assert python(CALL, toy) == "compiled 6"
    assert python(CALL, toy) == "6"


@pytest.mark.slow
def test_a_cache_that_cannot_be_written_is_bypassed(toy):
    python(CALL, toy)
    (file,) = (toy / "cache").rglob("*.nbc")
    file.unlink()
    file.mkdir()
    assert python(CALL, toy) == "compiled 6"
    no_folder = "import numba.core.caching as c\n"
    no_folder += "c._CacheLocator.ensure_cache_path = lambda _: open('/')"
    assert python(no_folder + CALL, toy) == "uncached 6"


@pytest.mark.slow
def test_two_processes_can_compile_at_once(toy):
    with ThreadPoolExecutor(2) as threads:
        assert {text[-1] for text in threads.map(lambda _: python(CALL, toy), range(3))} == {"6"}
    assert python(CALL, toy) == "6"


LOADED = """
import gc
import decpomdp
from decpomdp.planners import precompile
from decpomdp.planners.kernels.helpers import MODULES
from decpomdp.planners.kernels.jit import _Kernel

def loaded(marks):
    kernels = [found for found in gc.get_objects() if type(found) is _Kernel]
    marked = [k for k in kernels if any(mark in k.__module__ for mark in marks)]
    used = [k for k in marked if "_for_python" in vars(k)]
    return {(k.__name__, str(kind)) for k in used for kind in k._for_python.signatures}

prepared = set()
for name, part in precompile.PARTS.items():
    part(precompile.small_task())
    prepared |= loaded(MODULES[name])
assert prepared
decpomdp.solve("box_pushing", 14)
print("missed:", sorted(name for name, _ in loaded(sum(MODULES.values(), ())) - prepared))
"""


@pytest.mark.slow
def test_each_part_compiles_the_kernels_for_which_a_planner_waits():
    ended = subprocess.run([sys.executable, "-c", LOADED], capture_output=True, text=True)
    assert ended.stdout.endswith("missed: []\n"), ended.stderr


@pytest.mark.parametrize(("cores", "count"), [(1, 0), (2, 1), (3, 2), (64, 3)])
def test_helpers_start_at_a_miss_and_end_with_the_block(cores, count, monkeypatch):
    started, launch = [], subprocess.Popen

    def idle(command, **options):
        started.append(launch([sys.executable, "-c", "input()"], **options))
        return started[-1]

    monkeypatch.setattr(subprocess, "Popen", idle)
    with helpers.helpers(helpers.LOCAL_SEARCH, cores):
        assert not started
        (wait,) = cache.waiters
        wait("decpomdp.planners.kernels.evaluation.forward", None)  # is no helper's, so not asked
        answers = iter([False, False, True])
        wait("decpomdp.planners.search.branching", answers.__next__)
        assert len(list(answers)) == (0 if count else 3)
    assert (len(started), cache.waiters) == (count, [])
    assert all(process.returncode is not None for process in started)


PLAIN = """
import decpomdp
from decpomdp.planners.solving import PLANNERS
for planner in PLANNERS:
    options = {"anytime": {"effort": 0.003}, "jesp": {"restarts": 2}}.get(planner, {})
    solution = decpomdp.solve("broadcast", 3, planner, **options)
    print(round(solution.value, 9), decpomdp.evaluate("broadcast", solution, episodes=50).agrees)
print(round(decpomdp.bound("tiger", 3).upper_bound, 9))
print(decpomdp.learn("tiger", 2, training_episodes=50).horizon)
"""


@pytest.mark.slow
def test_kernels_run_as_plain_python_with_the_same_results(tmp_path):
    compiled = subprocess.run([sys.executable, "-c", PLAIN], capture_output=True, text=True)
    assert python(PLAIN, tmp_path, NUMBA_DISABLE_JIT="1") == compiled.stdout.strip() != ""
    assert not (tmp_path / "cache").exists()
