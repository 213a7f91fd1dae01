"""help() on a public name gives its parameters, its result, and an example that is right."""

import dataclasses
import doctest
import importlib.util
import inspect
import re

import pytest

import decpomdp

METHODS = {
    "Model": "from_arrays from_rules from_env with_discount outcomes transition_matrix "
    "observation_matrix flatten save",
    "Policy": "controllers save load",
    "Comparison": "save load",
}
NAMES = [
    *decpomdp.__all__,
    *(f"{owner}.{method}" for owner, methods in METHODS.items() for method in methods.split()),
]
RESULTS = ("Solution", "Evaluation")  # users read their fields, and never make one
MADE_BY_USERS = ("FactoredModel", "FiniteMemory", "Recurrent", "Checkpoints")
NEEDS = {"benchmarl_task": "benchmarl", "from_torchrl": "torchrl", "from_epymarl": "torch"}


def named(name):
    owner, _, method = name.partition(".")
    return getattr(getattr(decpomdp, owner), method) if method else getattr(decpomdp, owner)


def entries(docstring, heading):
    """The names that a section such as Args describes."""
    section = re.search(rf"^{heading}:\n((?:    .*\n|\n)+)", docstring + "\n", re.MULTILINE)
    return set(re.findall(r"^    \**(\w+): ", section[1], re.MULTILINE)) if section else set()


@pytest.mark.parametrize("name", NAMES)
def test_every_parameter_and_the_result_are_described(name):
    public = named(name)
    docstring = inspect.getdoc(public)
    if inspect.isfunction(public) or inspect.ismethod(public) or name in MADE_BY_USERS:
        assert entries(docstring, "Args") == inspect.signature(public).parameters.keys() - {"self"}
    if name in RESULTS:
        assert entries(docstring, "Attributes") >= {f.name for f in dataclasses.fields(public)}
    if not inspect.isclass(public) and inspect.signature(public).return_annotation is not None:
        assert "\nReturns:\n" in docstring


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_the_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(named(name)), {"decpomdp": decpomdp}, name, None, None
    )
    assert any(step.want for step in example.examples), "no example shows a result"
    if name in NEEDS and not importlib.util.find_spec(NEEDS[name]):
        pytest.skip(f"{NEEDS[name]} is not installed")
    monkeypatch.chdir(tmp_path)
    report = []
    failed, tried = doctest.DocTestRunner().run(example, out=report.append)
    assert (failed, tried) == (0, len(example.examples)), "".join(report)
