import os
import subprocess
import sys
import tomllib

import pytest
from conftest import ROOT

import decpomdp
from decpomdp.core.options import keyword_defaults
from decpomdp.envs.problems import PROBLEMS
from decpomdp.planners.solving import PLANNERS


def python(code, **options):
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert ended.returncode == 0, ended.stderr
    return ended.stdout.strip()


def test_making_an_env_imports_nothing_heavy():
    code = "import sys, decpomdp; decpomdp.parallel_env('mars').reset(); "
    code += "print({'numba', 'matplotlib', 'scipy'} & set(sys.modules))"
    assert python(code) == "set()"


def test_every_public_name_exists_and_is_documented():
    reference = (ROOT / "docs" / "reference.md").read_text()
    for name in decpomdp.__all__:
        assert getattr(decpomdp, name).__doc__
        assert f"`{name}" in reference


@pytest.mark.parametrize(("page", "table"), [("problems", PROBLEMS), ("planners", PLANNERS)])
def test_the_docs_name_every_entry_and_its_options(page, table):
    text = (ROOT / "docs" / f"{page}.md").read_text()
    for name, function in table.items():
        assert all(f"`{word}" in text for word in (name, *keyword_defaults(function))), name


def test_the_package_list_matches_the_folders():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    source = ROOT / "src"
    folders = [
        folder
        for folder, _, files in os.walk(source / "decpomdp", followlinks=True)
        if "__init__.py" in files
    ]
    assert sorted(listed) == sorted(
        os.path.relpath(folder, source).replace(os.sep, ".") for folder in folders
    )
