import os
import runpy
from functools import cache
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import decpomdp
from decpomdp.cli import main

ROOT = Path(__file__).parents[1]
PUBLIC = Path(os.environ.get("DECPOMDP_MODELS", ROOT.parent / "shared" / "models"))
SAMPLES = ROOT / "tests" / "samples"
CASE_FILES = ROOT / "tests" / "cases"
OPTIMA = runpy.run_path(str(ROOT / "benchmarks" / "optima.py"))["OPTIMA"]

needs_public_files = pytest.mark.skipif(
    not PUBLIC.is_dir(), reason="the public model files are absent; see docs/development.md"
)
built_in = cache(decpomdp.load)

os.environ["SDL_VIDEODRIVER"] = "dummy"
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def optimum(problem, horizon, **parameters):
    """The known one, to its last digit."""
    (known,) = (case for case in OPTIMA if case[:3] == (problem, parameters, horizon))
    return pytest.approx(known.value, abs=known.precision)


def refused(message):
    return pytest.raises(decpomdp.DecPomdpError, match=message)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command line in a temporary folder. Returns standard output, or error on failure."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert ended.value.code == status, printed.err
        return printed.err if status == 2 else printed.out

    return run
