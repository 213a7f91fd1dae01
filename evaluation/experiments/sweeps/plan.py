"""The sweep file: TOML, described in docs/sweeps.md."""

import itertools
import math
import os
import tomllib
from pathlib import Path
from typing import Any

from decpomdp.core.errors import DecPomdpError, check_seed, positive_number, unknown, whole_number
from decpomdp.core.files import FilePath
from decpomdp.core.limits import check_any_horizon, check_size
from decpomdp.core.options import label_of
from decpomdp.core.reading import read_text
from decpomdp.envs.models.model import Model
from decpomdp.envs.problems.catalog import built_in, load
from decpomdp.envs.problems.functions import model_from_function, names_a_function
from decpomdp.evaluation.evaluate import MOST_EPISODES
from decpomdp.evaluation.experiments.methods import methods_of, variants
from decpomdp.evaluation.experiments.sweeps.cells import Cell, digest

LISTS = ("problems", "horizons", "planners", "learners", "seeds")
LIMITS = ("time_limit", "memory_limit")
KEYS = (*LISTS, *LIMITS, "episodes", "discount")
MOST_CELLS = 1_000_000  # each is two files, and a row held in memory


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
    given: dict[str, Any] = {"planners": [], "learners": [], "seeds": [0]} | document
    for key in LISTS:
        if key not in given:
            raise DecPomdpError(f"{key!r} is missing")
        if not isinstance(given[key], list):
            given[key] = [given[key]]
    limits = {key: positive_number(key, given[key]) for key in LIMITS if key in given}
    listed = methods_of("planner", given["planners"], limits)
    listed += methods_of("learner", given["learners"])
    for key in LISTS:
        if not (listed if key in ("planners", "learners") else given[key]):
            raise DecPomdpError(f"{key!r} must list at least one")
    methods = {method.label: method for method in listed}.values()
    problems = {label_of(*problem): problem for problem in variants("problem", given["problems"])}
    horizons = dict.fromkeys(map(check_any_horizon, given["horizons"]))
    for method, horizon in itertools.product(methods, horizons):
        method.check_horizon(horizon)
    seeds = dict.fromkeys(map(check_seed, given["seeds"]))
    if (episodes := given.get("episodes")) is not None:
        whole_number("episodes", episodes, 2, MOST_EPISODES)
    check_size("cells", len(problems) * len(horizons) * len(methods) * len(seeds), MOST_CELLS)

    cells, runs = [], [(None, 0), *itertools.product(methods, seeds)]
    for label, (name, parameters) in problems.items():
        model = _model(
            name, {"discount": given.get("discount")} | parameters, max(horizons), folder
        )
        if math.inf in horizons and model.discount == 1:
            raise DecPomdpError(
                f"an infinite horizon needs a discount below 1, and that of {label} is 1. Pass "
                "one, as in discount = 0.9"
            )
        check_any_horizon(max(horizons), model.horizon)
        tables = digest(model)
        for horizon, (own, seed) in itertools.product(horizons, runs):
            cells.append(Cell(model, label, tables, horizon, own, seed, episodes))
    return cells


def _model(name: str, parameters: dict[str, Any], horizon: float, folder: Path) -> Model:
    """Files and modules are found from the sweep file's folder, and an env is explored up to the
    horizon. Without its scene a model is plain data."""
    if names_a_function(name):
        return model_from_function(name, parameters, horizon, folder)[0].without_scene()
    if isinstance(parameters.get("map"), str) and os.path.isfile(folder / parameters["map"]):
        parameters["map"] = str(folder / parameters["map"])
    like_a_name = name.replace("-", "_").isidentifier()
    is_file = not built_in(name) and (os.path.exists(folder / name) or not like_a_name)
    return load(folder / name if is_file else name, **parameters).without_scene()
