"""A factored model's .npz file, described in docs/formats.md. Equal tables are stored once."""

from collections.abc import Callable
from typing import Any

from decpomdp.core.errors import DecPomdpError
from decpomdp.core.files import FilePath
from decpomdp.envs.formats import npz
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.factored.network import Factor

FORMAT = "decpomdp-factored-model"
VERSION = 2


def write(path: FilePath, model: FactoredModel) -> None:
    """Write version 2 if the model has what version 1 cannot hold, and otherwise version 1."""
    network = model.declared
    spaces = network.spaces
    arrays: dict[str, Any] = {}
    array_names: dict[int, str] = {}  # by the id of a table, which equal factors share

    def store(factor: Factor) -> dict[str, Any]:
        """Add the factor's table to the arrays, and return its entry in the header."""
        name = array_names.setdefault(id(factor.table), f"table_{len(array_names)}")
        arrays[name] = factor.table
        parents = [network.parent_names[parent] for parent in factor.parents]
        return {"parents": parents, "table": name}

    def start_of(factor: Factor) -> Any:
        return store(factor) if factor.parents else factor.table.tolist()

    def sensor_of(agent: int) -> dict[str, Any]:
        slots, parts = network.part_slots[agent], []
        for slot, names in zip(slots, network.parts[agent], strict=True):
            parts.append({"observations": names} | store(network.drawn[slot]))
            if network.first_observations:
                parts[-1]["first"] = store(network.seen_at_start[slot])
        return parts[0] if len(parts) == 1 else {"parts": parts}

    variables = zip(
        model.variables, network.values, network.start, network.transitions, strict=False
    )
    version = 1 if network.is_plain and not (network.has_parts or network.sums) else VERSION
    header: dict[str, Any] = {"format": FORMAT, "version": version, "discount": model.discount}
    header["name"] = model.name
    header["variables"] = [
        {"name": variable, "values": values, "start": start_of(start)} | store(factor)
        for variable, values, start, factor in variables
    ]
    header["agents"] = [
        {"name": name, "actions": spaces.actions[agent]} | sensor_of(agent)
        for agent, name in enumerate(spaces.agents)
    ]
    header["rewards"] = [store(factor) for factor in network.rewards]
    for entry, factor in zip(header["agents"], network.legal, strict=False):
        entry["legal"] = store(factor)
    if network.sums:
        header["sums"] = [
            {"name": name, "terms": [*map(store, terms)]} for name, terms, _ in network.sums
        ]
    if network.terminal:
        header["terminal"] = [*map(store, network.terminal)]
    npz.write_archive(path, header, arrays)


def build_model(header: dict[str, Any], arrays: npz.NamedArrays) -> FactoredModel:
    """Build the model that a file's header and arrays describe. FactoredModel checks the tables."""

    def factor(entry: dict[str, Any]) -> tuple[Any, ...]:
        if (table := arrays[entry["table"]]).dtype.kind not in "biuf":
            raise DecPomdpError(f"{entry['table']} must hold real numbers, not {table.dtype}")
        return entry["parents"], table

    def start_of(variable: dict[str, Any]) -> Any:
        start, values = variable["start"], variable["values"]
        if isinstance(start, dict):
            return *factor(start), values
        if not len(start) == len(values) == len(set(values)):
            name = variable["name"]
            raise DecPomdpError(f"{name} needs distinct values, each with a start probability")
        return dict(zip(values, start, strict=True))

    def for_each_part(read: Callable[[Any], Any]) -> dict[str, Any]:
        return {
            name: [*map(read, agent["parts"])] if "parts" in agent else read(agent)
            for name, agent in agents.items()
        }

    variables = _by_name(header["variables"])
    agents = _by_name(header["agents"])
    sums = _by_name(header.get("sums", []))
    parts = [part for agent in agents.values() for part in agent.get("parts", [agent])]
    sees_first = any("first" in part for part in parts)
    first = for_each_part(lambda part: factor(part["first"])) if sees_first else None
    return FactoredModel(
        start={name: start_of(variable) for name, variable in variables.items()},
        actions={name: agent["actions"] for name, agent in agents.items()},
        transitions={name: factor(variable) for name, variable in variables.items()},
        observations=for_each_part(lambda part: (*factor(part), part["observations"])),
        rewards=[factor(entry) for entry in header["rewards"]],
        discount=header["discount"],
        sums={name: [*map(factor, entry["terms"])] for name, entry in sums.items()},
        first_observations=first,
        terminal=[*map(factor, header.get("terminal", []))],
        legal={name: factor(agent["legal"]) for name, agent in agents.items() if "legal" in agent},
    )


def _by_name(entries: list[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    by_name = {entry["name"]: entry for entry in entries}
    if len(by_name) < len(entries):
        raise DecPomdpError("two variables, agents or sums have one name")
    return by_name
