"""The package as a whole: what it imports, its consoles, and whether the docs cover it."""

import os
import subprocess
import sys
import tomllib

import pytest
from conftest import CASE_FILES, ROOT

import decpomdp
from decpomdp.core.options import keyword_defaults
from decpomdp.envs.problems import PROBLEMS
from decpomdp.planners.solving import PLANNERS


def run_python(code, **options):
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert ended.returncode == 0, ended.stderr
    return ended.stdout.strip()


def test_making_an_env_imports_nothing_heavy():
    code = "import sys, decpomdp; decpomdp.parallel_env('mars').reset(); "
    code += "print({'numba', 'matplotlib', 'scipy'} & set(sys.modules))"
    assert run_python(code) == "set()"


@pytest.mark.slow
def test_planning_on_a_table_imports_nothing_that_it_does_not_use():
    code = "import sys, decpomdp; decpomdp.solve('tiger', 3); "
    code += "print({'matplotlib', 'scipy.optimize', 'scipy.sparse'} & set(sys.modules))"
    assert run_python(code) == "set()"


def test_output_survives_a_console_without_the_names_letters(tmp_path):
    text = (CASE_FILES / "pump.pomdp").read_text().replace("renew", "更新")
    (tmp_path / "pump.pomdp").write_text(text, "utf-8")
    code = "from decpomdp.cli import main; main(['info', 'pump.pomdp'])"
    printed = run_python(code, cwd=tmp_path, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert r"\u66f4\u65b0" in printed


@pytest.mark.slow
@pytest.mark.parametrize(("form", "part"), [("text", "`- b: "), ("svg", "更é"), ("dot", "更é")])
def test_drawings_survive_such_a_console(form, part, tmp_path):
    rules = "Policy for agent 0:\n() --> 更é\n(a) --> left\n(b) --> right"
    (tmp_path / "policy").write_text(rules, "utf-8")
    command = [sys.executable, "-m", "decpomdp", "show", tmp_path / "policy", "--format", form]
    printed = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert part in printed.decode("cp1252" if form == "text" else "utf-8")


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text()
    assert [name for name in decpomdp.__all__ if f"`{name}" not in reference] == []


@pytest.mark.parametrize(("page", "table"), [("problems", PROBLEMS), ("planners", PLANNERS)])
def test_the_docs_name_every_entry_and_its_options(page, table):
    text = (ROOT / "docs" / f"{page}.md").read_text()
    for name, function in table.items():
        assert [
            word for word in (name, *keyword_defaults(function)) if f"`{word}" not in text
        ] == []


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
