"""A factored model's .npz file, described in docs/formats.md. Equal tables are stored once."""

from typing import Any

from decpomdp.core.errors import DecPomdpError
from decpomdp.core.files import FilePath
from decpomdp.envs.formats import npz
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.factored.network import Factor

FORMAT, VERSION = "decpomdp-factored-model", 1


def write(path: FilePath, model: FactoredModel) -> None:
    network = model.network
    keys, arrays, spaces = dict[int, str](), dict[str, Any](), network.spaces

    def stored(factor: Factor) -> dict[str, Any]:
        key = keys.setdefault(id(factor.table), f"table_{len(keys)}")
        arrays[key] = factor.table
        return {"parents": [network.parent_names[own] for own in factor.parents], "table": key}

    variables = zip(
        network.variables, network.values, network.start, network.transitions, strict=True
    )
    agents = zip(
        spaces.agents, spaces.actions, spaces.observations, network.observations, strict=True
    )
    header: dict[str, Any] = {"format": FORMAT, "version": VERSION, "discount": model.discount}
    header["name"] = model.name
    header["variables"] = [
        {"name": variable, "values": values, "start": start.tolist()} | stored(factor)
        for variable, values, start, factor in variables
    ]
    header["agents"] = [
        {"name": agent, "actions": actions, "observations": observations} | stored(factor)
        for agent, actions, observations, factor in agents
    ]
    header["rewards"] = [*map(stored, network.rewards)]
    npz.pack(path, header, arrays)


def built(header: dict[str, Any], arrays: npz.Arrays) -> FactoredModel:
    def factor(own: dict[str, Any]) -> tuple[Any, ...]:
        if (table := arrays[own["table"]]).dtype.kind not in "biuf":
            raise DecPomdpError(f"{own['table']} must hold real numbers, not {table.dtype}")
        return own["parents"], table

    variables, agents = _by_name(header["variables"]), _by_name(header["agents"])
    for own in variables.values():
        if not len(own["start"]) == len(own["values"]) == len({*own["values"]}):
            raise DecPomdpError(
                f"{own['name']} needs distinct values, each with a start probability"
            )
    return FactoredModel(
        start={
            key: dict(zip(own["values"], own["start"], strict=True))
            for key, own in variables.items()
        },
        actions={key: own["actions"] for key, own in agents.items()},
        transitions={key: factor(own) for key, own in variables.items()},
        observations={key: (*factor(own), own["observations"]) for key, own in agents.items()},
        rewards=[*map(factor, header["rewards"])],
        discount=header["discount"],
    )


def _by_name(entries: list[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    found = {own["name"]: own for own in entries}
    if len(found) < len(entries):
        raise DecPomdpError("two variables or two agents have one name")
    return found
