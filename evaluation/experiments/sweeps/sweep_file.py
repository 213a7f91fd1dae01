"""Reading a sweep file, which is TOML as docs/sweeps.md describes it, into cells."""

import itertools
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
from decpomdp.planners.values.ending import checked_horizon

LIST_KEYS = ("problems", "horizons", "planners", "learners", "seeds")
LIMIT_KEYS = ("time_limit", "memory_limit")
KEYS = (*LIST_KEYS, *LIMIT_KEYS, "episodes", "discount")
MOST_CELLS = 1_000_000  # each is two files, and a row held in memory


def read_sweep(path: FilePath) -> list[Cell]:
    """List a sweep's cells. Those of each problem and horizon begin with its baseline cell."""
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
    for key in LIST_KEYS:
        if key not in given:
            raise DecPomdpError(f"{key!r} is missing")
        if not isinstance(given[key], list):
            given[key] = [given[key]]
    limits = {key: positive_number(key, given[key]) for key in LIMIT_KEYS if key in given}
    listed = methods_of("planner", given["planners"], limits)
    listed += methods_of("learner", given["learners"])
    for key in LIST_KEYS:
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

    runs = [(None, 0), *itertools.product(methods, seeds)]  # the baseline has no method
    cells = []
    for label, (name, parameters) in problems.items():
        model = _model(
            name, {"discount": given.get("discount")} | parameters, max(horizons), folder
        )
        try:
            checked_horizon(model, max(horizons))
        except DecPomdpError as error:
            raise DecPomdpError(f"{label}: {error}") from None
        model_digest = digest(model)
        cells += [
            Cell(model, label, model_digest, horizon, method, seed, episodes)
            for horizon in horizons
            for method, seed in runs
        ]
    return cells


def _model(name: str, parameters: dict[str, Any], horizon: float, folder: Path) -> Model:
    """Load a problem without its scene, so that it is plain data that can be sent to a worker.

    Files and modules are found from the sweep file's folder. An env is explored up to the horizon.
    """
    if names_a_function(name):
        return model_from_function(name, parameters, horizon, folder)[0].without_scene()
    if isinstance(parameters.get("map"), str) and os.path.isfile(folder / parameters["map"]):
        parameters["map"] = str(folder / parameters["map"])
    like_a_name = name.replace("-", "_").isidentifier()
    is_file = not built_in(name) and (os.path.exists(folder / name) or not like_a_name)
    return load(folder / name if is_file else name, **parameters).without_scene()
