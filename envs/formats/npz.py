"""The .npz model file: NumPy arrays and a JSON header, described in docs/formats.md.

This module has the archive, which factored models use too, and the format of a table model.
Kernels index a model's arrays without bounds checks, so everything is checked as it is read.
"""

import io
import json
import os
import zipfile
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Flags
from decpomdp.core.errors import DecPomdpError, flag, real_number, unknown
from decpomdp.core.files import FilePath, check_input, write_file
from decpomdp.core.reading import parse_json
from decpomdp.envs.models.conditions import Conditions
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.names import Names
from decpomdp.envs.models.native import TEAM_REWARDS, Native
from decpomdp.envs.models.summaries import optional_arrays
from decpomdp.envs.models.table import Table
from decpomdp.envs.models.tabular import TableModel
from decpomdp.envs.models.trials import Trials
from decpomdp.envs.models.validation import FLOAT_NOISE
from decpomdp.envs.models.values import from_json, to_json

FORMAT = "decpomdp-model"
VERSION = 2

_HELD_OUT_PREFIX = "held_out_"  # of the names of the held-out model's arrays
_MOST_UNPACKED_BYTES = 32 * limits.ENTRIES + limits.FILE_BYTES  # the largest table, and the rest
_OUTCOME_TYPES = (np.int32, np.int32, np.float64, np.float64)  # of a Table's fields after `first`
_ZIP_MAGIC = b"PK\x03\x04"

NamedArrays = Mapping[str, np.ndarray]
# A format's newest version, and the function that builds a model from a header and arrays.
FormatReader = tuple[int, Callable[[dict[str, Any], NamedArrays], Model]]


def write(path: FilePath, model: TableModel) -> None:
    """Write a table model: as version 2 if it has held-out trials, and otherwise as version 1."""
    header: dict[str, Any] = {"format": FORMAT, "version": 1}
    header |= {
        key: getattr(model.names, key) for key in ("agents", "states", "actions", "observations")
    }
    header |= {key: getattr(model, key) for key in ("discount", "estimated", "horizon", "name")}
    if native := model.native:
        header["native"] = {
            key: getattr(native, key)
            for key in ("team_reward", "turns", "wrappers", "single_agent")
        }
        header["native"]["agents"] = [*map(to_json, native.agents)]
        for kind in ("actions", "observations"):  # as text, since parse_json would make 1.0 a 1
            by_agent = [[*map(to_json, values)] for values in getattr(native, kind)]
            header["native"][kind] = json.dumps(by_agent)
    arrays = _arrays_of(model)
    if (held_out := model.held_out) and (trials := held_out.trials):
        header |= {"version": VERSION, "reward_range": trials.reward_range}
        held_out_arrays = _arrays_of(held_out) | {"trials": trials.made, "unmet": trials.unmet}
        arrays |= {_HELD_OUT_PREFIX + name: array for name, array in held_out_arrays.items()}
    write_archive(path, header, arrays)


def _arrays_of(model: TableModel) -> dict[str, Any]:
    further = optional_arrays(model.names, model.conditions)
    return {"start": model.start, **model.table._asdict(), **further}


def write_archive(path: FilePath, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Write the arrays, and the header as one more array that holds the bytes of its JSON."""
    archive = io.BytesIO()
    header_bytes = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez_compressed(archive, header=header_bytes, **arrays)
    write_file(path, archive.getvalue())


def is_npz(path: FilePath) -> bool:
    """Tell an archive by its name, or else by its first bytes."""
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return False  # looking into a pipe would use up its first bytes
    with open(path, "rb") as file:
        return os.fspath(path).lower().endswith(".npz") or file.read(4) == _ZIP_MAGIC


def read(path: FilePath, readers: Mapping[str, FormatReader]) -> tuple[Model, str | None]:
    """Read a model with the reader of its header's format. Return it, and its name if stored."""
    check_input(path)
    arrays = _read_arrays(path)
    try:
        text = arrays["header"].tobytes().decode("utf-8-sig") if "header" in arrays else "{}"
    except UnicodeDecodeError as error:
        raise DecPomdpError(
            f"{path}, byte {error.start + 1} of the header: this is not UTF-8 text; save the "
            "header as UTF-8"
        ) from None
    header = parse_json(text, path, {name: newest for name, (newest, _) in readers.items()})
    _, build = readers[header["format"]]
    try:
        _require(isinstance(header.get("name"), str | None), "its name is not a string")
        return build(header, arrays), header.get("name")
    except KeyError as error:
        raise DecPomdpError(f"{path}: damaged model file: {error} is missing") from None
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise DecPomdpError(f"{path}: damaged model file: {error}") from None


def _read_arrays(path: FilePath) -> NamedArrays:
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            limits.check_size("bytes", size, _MOST_UNPACKED_BYTES)
            return {
                name.removesuffix(".npy"): np.lib.format.read_array(
                    archive.open(name), allow_pickle=False
                )
                for name in archive.namelist()
                if name.endswith(".npy")
            }
    except Exception as error:  # zipfile and NumPy's header parser raise a dozen kinds
        raise DecPomdpError(f"{path}: damaged model file: {error}") from None


def build_model(header: dict[str, Any], arrays: NamedArrays) -> TableModel:
    """Build the table model that a file describes, with its held-out model from version 2 on."""
    model = _table_model(header, arrays)
    if header["version"] == 1:
        return model
    _require(model.estimated and model.horizon, "only an estimated model has held-out trials")
    held_out_arrays = {
        name.removeprefix(_HELD_OUT_PREFIX): array
        for name, array in arrays.items()
        if name.startswith(_HELD_OUT_PREFIX)
    }
    held_out_header = header | {"states": len(held_out_arrays["start"]), "native": None}
    held_out = _table_model(held_out_header, held_out_arrays)
    rows = len(held_out.table.first)  # the table's rows, and one more for the reset
    made, unmet = (_array(held_out_arrays, name, np.float64, rows) for name in ("trials", "unmet"))
    trials = Trials(made, unmet, real_number("reward_range", header["reward_range"], 0))
    is_count = (made == 0) | (np.isfinite(made) & (made >= 1))
    _require((is_count & (unmet >= 0) & (unmet <= 1)).all(), "trials is out of range")
    return model.changed(held_out=held_out.changed(trials=trials))


def _table_model(header: dict[str, Any], arrays: NamedArrays) -> TableModel:
    names = _names(header, arrays)
    states = len(names.states)
    start = _array(arrays, "start", np.float64, states)
    _require((start >= 0).all() and abs(start.sum() - 1) < FLOAT_NOISE, "start is no distribution")
    table = _table(arrays, "", names, names.joint_actions * states)
    conditions = _conditions(arrays, names)

    # The row of a terminal state or a forbidden action has one outcome: to stay, for no reward.
    dead_rows = np.flatnonzero(~conditions.live_rows(names))
    outcome = table.first[dead_rows]
    is_alone = table.first[dead_rows + 1] == outcome + 1
    stays = table.next_state[outcome] == dead_rows % states
    _require(
        (is_alone & stays).all() and not table.reward[outcome].any(),
        "a terminal state or a forbidden action must keep the state, for no reward",
    )

    native = None if header.get("native") is None else _native(header["native"], names)
    horizon = None if header["horizon"] is None else limits.check_horizon(header["horizon"])
    estimated = flag("estimated", header["estimated"])
    model = TableModel(names, start, table, header["discount"], None, conditions, native)
    return model.changed(estimated=estimated, horizon=horizon)


def _names(header: dict[str, Any], arrays: NamedArrays) -> Names:
    actions, observations, agents = header["actions"], header["observations"], header["agents"]
    if "occurring" not in arrays:
        return Names.checked(header["states"], actions, observations, agents)
    occurring = _array(arrays, "occurring", np.int64, len(arrays["occurring"]), len(actions))
    names = Names.checked(header["states"], actions, observations, agents, occurring)
    in_range = (occurring >= 0) & (occurring < names.observation_counts)
    in_order = np.array_equal(occurring, np.unique(occurring, axis=0))
    _require(in_range.all() and in_order, "occurring is out of range or out of order")
    return names


def _table(arrays: NamedArrays, prefix: str, names: Names, rows: int) -> Table:
    """Check and return the table whose arrays have this prefix before their names."""
    first = _array(arrays, f"{prefix}first", np.int64, rows + 1)
    _require(first[0] == 0 and (first[1:] > first[:-1]).all(), f"{prefix}first does not rise")
    limits.check_entries(int(first[-1]))
    columns = zip(Table._fields[1:], _OUTCOME_TYPES, strict=True)
    table = Table._make(
        [first, *(_array(arrays, prefix + name, dtype, first[-1]) for name, dtype in columns)]
    )
    states = len(names.states)
    observations = len(names.observation_parts())
    for _, block in table.blocks():
        sort_key = (block.rows() * states + block.next_state) * observations + block.observation
        row_sums = np.add.reduceat(block.probability, block.first[:-1])
        checks = {
            "next_state": (block.next_state >= 0) & (block.next_state < states),
            "observation": (block.observation >= 0) & (block.observation < observations),
            "probability": (block.probability > 0).all() & (np.abs(row_sums - 1) < FLOAT_NOISE),
            "reward": np.abs(block.reward) <= limits.REWARD,
        }
        for name, passed in checks.items():
            _require(passed.all(), f"{prefix}{name} is out of range")
        _require((sort_key[1:] >= sort_key[:-1]).all(), "outcomes are out of order")
    return table


def _conditions(arrays: NamedArrays, names: Names) -> Conditions:
    states = len(names.states)
    opening = terminal = None
    allowed: tuple[Flags, ...] | None = None
    if any(name.startswith("opening_") for name in arrays):
        opening = _table(arrays, "opening_", names, states)
        _require(
            (opening.next_state == opening.rows()).all(), "a first observation changes the state"
        )
    if "terminal" in arrays:
        terminal = _array(arrays, "terminal", np.bool_, states)
    if any(name.startswith("allowed_") for name in arrays):
        allowed = tuple(
            _array(arrays, f"allowed_{agent}", np.bool_, states, actions)
            for agent, actions in enumerate(names.action_counts)
        )
        _require(all(mask.any(axis=1).all() for mask in allowed), "a state allows no action")
    return Conditions(opening, terminal, allowed)


def _native(stored: dict[str, Any], names: Names) -> Native:
    actions, observations = (
        tuple(tuple(map(from_json, values)) for values in json.loads(stored[kind]))
        for kind in ("actions", "observations")
    )
    agents = tuple(map(from_json, stored["agents"]))
    team_reward = stored["team_reward"]
    if team_reward not in (None, *TEAM_REWARDS):
        raise unknown("team_reward", team_reward, TEAM_REWARDS)
    sizes = len(set(agents)), tuple(map(len, actions)), tuple(map(len, observations))
    expected_sizes = len(names.agents), names.action_counts, names.observation_counts
    _require(sizes == expected_sizes, "its native values do not match its names")
    turns = flag("turns", stored["turns"])
    wrappers = tuple(map(str, stored.get("wrappers", ())))
    single_agent = flag("single_agent", stored.get("single_agent", False))
    return Native(agents, actions, observations, team_reward, turns, wrappers, single_agent)


def _array(arrays: NamedArrays, name: str, dtype: Any, *shape: int) -> Any:
    """Return the named array, which must have this shape and, but for byte order, this type."""
    array = arrays[name]
    fits = array.shape == shape and np.can_cast(array.dtype, dtype, "equiv")
    _require(fits, f"{name} must be {np.dtype(dtype)} with shape {tuple(map(int, shape))}")
    return np.ascontiguousarray(array, dtype)


def _require(condition: Any, message: str) -> None:
    if not condition:
        raise DecPomdpError(message)
