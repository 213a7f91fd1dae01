"""The file that holds any model: NumPy's arrays and a JSON header, described in docs/formats.md."""

import io
import json
import os
import zipfile
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Flags
from decpomdp.core.errors import DecPomdpError, flag, real_number, unknown
from decpomdp.core.files import FilePath, check_input, write_file
from decpomdp.core.reading import parse_json
from decpomdp.envs.models.conditions import Conditions
from decpomdp.envs.models.names import Names
from decpomdp.envs.models.native import TEAM_REWARDS, Native
from decpomdp.envs.models.summaries import further_arrays
from decpomdp.envs.models.table import Table
from decpomdp.envs.models.tabular import TableModel
from decpomdp.envs.models.trials import Trials
from decpomdp.envs.models.validation import FLOAT_NOISE
from decpomdp.envs.models.values import from_json, to_json

FORMAT, VERSION = "decpomdp-model", 2
HELD_OUT = "held_out_"  # before the names of the arrays of the held-out model
MOST_BYTES = 32 * limits.ENTRIES + limits.FILE_BYTES  # unpacked: the largest table, and the rest
COLUMN_TYPES = (np.int64, np.int32, np.int32, np.float64, np.float64)

Arrays = Mapping[str, np.ndarray]
T = TypeVar("T")
Reader = tuple[int, Callable[[dict[str, Any], Arrays], T]]  # the newest version; what builds it


def write(path: FilePath, model: TableModel) -> None:
    """Version 1 is written where there is no held-out model."""
    header: dict[str, Any] = {"format": FORMAT, "version": 1}
    header |= {
        key: getattr(model.names, key) for key in ("agents", "states", "actions", "observations")
    }
    header |= {key: getattr(model, key) for key in ("discount", "estimated", "horizon", "name")}
    if native := model.native:
        header["native"] = {
            key: getattr(native, key) for key in ("team_reward", "turns", "wrappers")
        }
        header["native"]["agents"] = [*map(to_json, native.agents)]
        for kind in ("actions", "observations"):  # as text, in which 1.0 stays 1.0
            values = [[*map(to_json, own)] for own in getattr(native, kind)]
            header["native"][kind] = json.dumps(values)
    arrays = _arrays_of(model)
    if (second := model.held_out) and second.trials:
        header |= {"version": VERSION, "reward_range": second.trials.reward_range}
        held_out = _arrays_of(second) | {"trials": second.trials.made, "unmet": second.trials.unmet}
        arrays |= {HELD_OUT + name: array for name, array in held_out.items()}
    pack(path, header, arrays)


def _arrays_of(model: TableModel) -> dict[str, Any]:
    further = further_arrays(model.names, model.conditions)
    return {"start": model.start, **model.table._asdict(), **further}


def pack(path: FilePath, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    data, text = io.BytesIO(), np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez_compressed(data, header=text, **arrays)
    write_file(path, data.getvalue())


def is_npz(path: FilePath) -> bool:
    """By its name, or else by its first bytes. Only a plain file can be read twice."""
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return False
    with open(path, "rb") as file:
        return os.fspath(path).lower().endswith(".npz") or file.read(4) == b"PK\x03\x04"


def read(path: FilePath, readers: Mapping[str, Reader[T]]) -> tuple[T, str | None]:
    """The model, and its name if it has one. The readers are by format."""
    check_input(path)
    arrays = _unpacked(path)
    text = arrays["header"].tobytes().decode(errors="replace") if "header" in arrays else "0"
    header = parse_json(text, path, {kind: newest for kind, (newest, _) in readers.items()})
    try:
        _require(isinstance(header.get("name"), str | None), "its name is no text")
        return readers[header["format"]][1](header, arrays), header.get("name")
    except KeyError as error:
        raise DecPomdpError(f"{path}: damaged model file: {error} is missing") from None
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise DecPomdpError(f"{path}: damaged model file: {error}") from None


def built(header: dict[str, Any], arrays: Arrays) -> TableModel:
    stored = _parsed(header, arrays)
    if header["version"] == 1:
        return stored
    _require(stored.estimated and stored.horizon, "only an estimated model has held-out trials")
    arrays = {
        name.removeprefix(HELD_OUT): array
        for name, array in arrays.items()
        if name.startswith(HELD_OUT)
    }
    second = _parsed(header | {"states": len(arrays["start"]), "native": None}, arrays)
    rows = len(second.table.first)  # with one for the reset
    made, unmet = (_array(arrays, name, np.float64, rows) for name in ("trials", "unmet"))
    trials = Trials(made, unmet, real_number("reward_range", header["reward_range"], 0))
    counted = (trials.made == 0) | (np.isfinite(trials.made) & (trials.made >= 1))
    _require((counted & (trials.unmet >= 0) & (trials.unmet <= 1)).all(), "trials is out of range")
    return stored.changed(held_out=second.changed(trials=trials))


def _unpacked(path: FilePath) -> Arrays:
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            limits.check_size("bytes", size, MOST_BYTES)
            return {
                name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name), False)
                for name in archive.namelist()
                if name.endswith(".npy")
            }
    except Exception as error:  # zipfile and NumPy's header parser raise a dozen kinds
        raise DecPomdpError(f"{path}: damaged model file: {error}") from None


def _parsed(header: dict[str, Any], arrays: Arrays) -> TableModel:
    """Kernels trust a model, so all is checked."""
    spaces = header["actions"], header["observations"], header["agents"]
    occurring = None
    if "occurring" in arrays:
        occurring = _array(arrays, "occurring", np.int64, len(arrays["occurring"]), len(spaces[0]))
    names = Names.checked(header["states"], *spaces, occurring)
    if occurring is not None:
        inside = (occurring >= 0) & (occurring < names.observation_counts)
        in_order = np.array_equal(occurring, np.unique(occurring, axis=0))
        _require(inside.all() and in_order, "occurring is out of range or out of order")
    states, start = len(names.states), _array(arrays, "start", np.float64, len(names.states))
    _require((start >= 0).all() and abs(start.sum() - 1) < FLOAT_NOISE, "start is no distribution")
    table = _table(arrays, "", names, names.joint_actions * states)
    conditions = _conditions(arrays, names)
    dead = np.flatnonzero(~conditions.live_rows(names))
    only = table.first[dead]
    stays = (table.first[dead + 1] == only + 1) & (table.next_state[only] == dead % states)
    _require(stays.all() and not table.reward[only].any(), "a dead row leads on")
    native = None if header.get("native") is None else _native(header["native"], names)
    horizon = None if header["horizon"] is None else limits.check_horizon(header["horizon"])
    estimated = flag("estimated", header["estimated"])
    model = TableModel(names, start, table, header["discount"], None, conditions, native)
    return model.changed(estimated=estimated, horizon=horizon)


def _table(arrays: Arrays, prefix: str, names: Names, rows: int) -> Table:
    first = _array(arrays, f"{prefix}first", np.int64, rows + 1)
    _require(first[0] == 0 and (first[1:] > first[:-1]).all(), f"{prefix}first does not rise")
    limits.check_entries(int(first[-1]))
    columns = zip(Table._fields[1:], COLUMN_TYPES[1:], strict=True)
    table = Table._make(
        [first, *(_array(arrays, prefix + name, kind, first[-1]) for name, kind in columns)]
    )
    states, seen = len(names.states), len(names.observation_parts())
    for _, block in table.blocks():
        key = (block.rows() * states + block.next_state) * seen + block.observation
        total = np.add.reduceat(block.probability, block.first[:-1])
        checks = {
            "next_state": (block.next_state >= 0) & (block.next_state < states),
            "observation": (block.observation >= 0) & (block.observation < seen),
            "probability": (block.probability > 0).all() & (np.abs(total - 1) < FLOAT_NOISE),
            "reward": np.abs(block.reward) <= limits.REWARD,
        }
        for name, passed in checks.items():
            _require(passed.all(), f"{prefix}{name} is out of range")
        _require((key[1:] >= key[:-1]).all(), "outcomes are out of order")
    return table


def _conditions(arrays: Arrays, names: Names) -> Conditions:
    states, opening, terminal = len(names.states), None, None
    allowed: tuple[Flags, ...] | None = None
    if any(name.startswith("opening_") for name in arrays):
        opening = _table(arrays, "opening_", names, states)
        _require((opening.next_state == opening.rows()).all(), "an opening leaves its state")
    if "terminal" in arrays:
        terminal = _array(arrays, "terminal", np.bool_, states)
    if any(name.startswith("allowed_") for name in arrays):
        counts = enumerate(names.action_counts)
        allowed = tuple(
            _array(arrays, f"allowed_{own}", np.bool_, states, count) for own, count in counts
        )
        _require(all(own.any(axis=1).all() for own in allowed), "a state allows no action")
    return Conditions(opening, terminal, allowed)


def _native(given: dict[str, Any], names: Names) -> Native:
    actions, observations = (
        tuple(tuple(map(from_json, own)) for own in json.loads(given[kind]))
        for kind in ("actions", "observations")
    )
    agents, team_reward = tuple(map(from_json, given["agents"])), given["team_reward"]
    if team_reward not in (None, *TEAM_REWARDS):
        raise unknown("team_reward", team_reward, TEAM_REWARDS)
    sizes = len({*agents}), (*map(len, actions),), (*map(len, observations),)
    fitting = len(names.agents), names.action_counts, names.observation_counts
    _require(sizes == fitting, "its native values do not match its names")
    turns, wrappers = flag("turns", given["turns"]), tuple(map(str, given.get("wrappers", ())))
    return Native(agents, actions, observations, team_reward, turns, wrappers)


def _array(arrays: Arrays, name: str, kind: Any, *shape: int) -> Any:
    array = arrays[name]
    fits = array.shape == shape and np.can_cast(array.dtype, kind, "equiv")
    _require(fits, f"{name} must be {np.dtype(kind)} with shape {tuple(map(int, shape))}")
    return np.ascontiguousarray(array, kind)


def _require(holds: Any, otherwise: str) -> None:
    if not holds:
        raise DecPomdpError(otherwise)
