"""The sweep file: TOML, described in docs/sweeps.md."""

import dataclasses
import itertools
import os
import tomllib
from pathlib import Path
from typing import Any

from decpomdp.core.errors import DecPomdpError, check_seed, positive_number, unknown, whole_number
from decpomdp.core.files import FilePath, read_text
from decpomdp.core.limits import check_horizon, check_size
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.catalog import built_in, load
from decpomdp.evaluation.evaluate import MOST_EPISODES
from decpomdp.evaluation.experiments.methods import label_of, methods_of, variants
from decpomdp.evaluation.experiments.sweeps.cells import Cell, digest

LISTS = ("problems", "horizons", "planners", "learners", "seeds")
LIMITS = ("time_limit", "memory_limit")
KEYS = (*LISTS, *LIMITS, "episodes", "discount")
MOST_CELLS = 1_000_000


def read_sweep(path: FilePath) -> list[Cell]:
    """Every cell, with a baseline cell ahead of each problem and horizon."""
    text = read_text(path)
    try:
        return _cells(tomllib.loads(text), Path(path).parent)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise DecPomdpError(f"{path}: not valid TOML ({error})") from None
    except DecPomdpError as error:
        raise DecPomdpError(f"{path}: {error}") from None


def _cells(document: dict[str, Any], folder: Path) -> list[Cell]:
    for key in document:
        if key not in KEYS:
            raise unknown("key", key, KEYS)
    given = {"planners": [], "learners": [], "seeds": [0]} | document
    lists = {
        key: given[key] if isinstance(given[key], list) else [given[key]]
        for key in LISTS
        if key in given
    }
    limits = {key: positive_number(key, given[key]) for key in LIMITS if key in given}
    methods = methods_of("planner", lists["planners"], limits) + methods_of(
        "learner", lists["learners"]
    )
    for key, found in (lists | {"planners": methods, "learners": methods}).items():
        if not found:
            raise DecPomdpError(f"{key!r} must list at least one")
    if absent := [key for key in LISTS if key not in lists]:
        raise DecPomdpError(f"{absent[0]!r} is missing")
    horizons = list(dict.fromkeys(map(check_horizon, lists["horizons"])))
    seeds = list(dict.fromkeys(map(check_seed, lists["seeds"])))
    episodes = (
        whole_number("episodes", given["episodes"], 2, MOST_EPISODES)
        if "episodes" in given
        else None
    )
    problems = {
        label_of(name, own): (name, own) for name, own in variants("problem", lists["problems"])
    }
    methods = list({method.label: method for method in methods}.values())
    check_size("cells", len(problems) * len(horizons) * len(methods) * len(seeds), MOST_CELLS)

    cells = []
    for label, (name, parameters) in problems.items():
        model = _model(name, {"discount": given.get("discount")} | parameters, folder)
        tables = digest(model)
        for horizon in horizons:
            runs = [(None, 0), *itertools.product(methods, seeds)]
            cells += [
                Cell(model, label, tables, horizon, method, seed, episodes) for method, seed in runs
            ]
    return cells


def _model(name: str, parameters: dict[str, Any], folder: Path) -> Model:
    """Files are found from the sweep file's folder. Without its scene a model is plain data."""
    if isinstance(parameters.get("map"), str) and os.path.isfile(folder / parameters["map"]):
        parameters["map"] = str(folder / parameters["map"])
    is_file = not built_in(name) and (
        os.path.exists(folder / name) or not name.replace("-", "_").isidentifier()
    )
    return dataclasses.replace(load(folder / name if is_file else name, **parameters), scene=None)
