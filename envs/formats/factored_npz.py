"""A factored model's .npz file, described in docs/formats.md. Equal tables are stored once."""

from typing import Any

from decpomdp.core.errors import DecPomdpError
from decpomdp.core.files import FilePath
from decpomdp.envs.formats import npz
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.factored.network import Factor

FORMAT = "decpomdp-factored-model"
VERSION = 1


def write(path: FilePath, model: FactoredModel) -> None:
    network = model.network
    spaces = network.spaces
    arrays: dict[str, Any] = {}
    array_names: dict[int, str] = {}  # by the id of a table, which equal factors share

    def store(factor: Factor) -> dict[str, Any]:
        """Add the factor's table to the arrays, and return its entry in the header."""
        name = array_names.setdefault(id(factor.table), f"table_{len(array_names)}")
        arrays[name] = factor.table
        parents = [network.parent_names[parent] for parent in factor.parents]
        return {"parents": parents, "table": name}

    variables = zip(
        network.variables, network.values, network.start, network.transitions, strict=True
    )
    agents = zip(
        spaces.agents, spaces.actions, spaces.observations, network.observations, strict=True
    )
    header: dict[str, Any] = {"format": FORMAT, "version": VERSION, "discount": model.discount}
    header["name"] = model.name
    header["variables"] = [
        {"name": variable, "values": values, "start": start.tolist()} | store(factor)
        for variable, values, start, factor in variables
    ]
    header["agents"] = [
        {"name": agent, "actions": actions, "observations": observations} | store(factor)
        for agent, actions, observations, factor in agents
    ]
    header["rewards"] = [store(factor) for factor in network.rewards]
    npz.write_archive(path, header, arrays)


def build_model(header: dict[str, Any], arrays: npz.NamedArrays) -> FactoredModel:
    """Build the model that a file's header and arrays describe. FactoredModel checks the tables."""

    def factor(entry: dict[str, Any]) -> tuple[Any, ...]:
        if (table := arrays[entry["table"]]).dtype.kind not in "biuf":
            raise DecPomdpError(f"{entry['table']} must hold real numbers, not {table.dtype}")
        return entry["parents"], table

    variables = _by_name(header["variables"])
    agents = _by_name(header["agents"])
    for name, variable in variables.items():
        if not len(variable["start"]) == len(variable["values"]) == len(set(variable["values"])):
            raise DecPomdpError(f"{name} needs distinct values, each with a start probability")
    return FactoredModel(
        start={
            name: dict(zip(variable["values"], variable["start"], strict=True))
            for name, variable in variables.items()
        },
        actions={name: agent["actions"] for name, agent in agents.items()},
        transitions={name: factor(variable) for name, variable in variables.items()},
        observations={
            name: (*factor(agent), agent["observations"]) for name, agent in agents.items()
        },
        rewards=[factor(entry) for entry in header["rewards"]],
        discount=header["discount"],
    )


def _by_name(entries: list[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    by_name = {entry["name"]: entry for entry in entries}
    if len(by_name) < len(entries):
        raise DecPomdpError("two variables or two agents have one name")
    return by_name
