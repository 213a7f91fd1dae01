"""The policy file: JSON, described in docs/formats.md."""

import json
from typing import Any

import numpy as np

from decpomdp.core import limits
from decpomdp.core.errors import DecPomdpError, whole_number
from decpomdp.core.files import FilePath, read_json, write_file
from decpomdp.envs.models.names import labels, numbered_agents
from decpomdp.planners.kernels.types import Graph
from decpomdp.policies.policy import Policy

FORMAT, VERSION = "decpomdp-policy", 1


def write_policy(policy: Policy, path: FilePath) -> None:
    write_file(path, policy_text(policy))


def read_policy(path: FilePath) -> Policy:
    document = read_json(path, FORMAT, VERSION)
    try:
        return _parse(document)
    except DecPomdpError as error:
        raise DecPomdpError(f"{path}: {error}") from None


def policy_text(policy: Policy) -> str:
    """One line for each layer, written as we go, since there may be a million."""
    head = {"format": FORMAT, "version": VERSION, "horizon": policy.horizon}
    head |= {"fingerprint": policy.fingerprint, "settings": dict(policy.settings)}
    agents = []
    for agent, name in enumerate(policy.agents):
        observations = policy.observations[agent]
        names = {"name": name, "actions": policy.actions[agent], "observations": observations}
        layers = []
        for step, width in enumerate(policy.graph.width[:, agent].tolist()):
            action = policy.graph.action[step, agent, :width].tolist()
            sources = width if step + 1 < policy.horizon else 0
            edges = policy.graph.next_node[step, agent, :sources, : len(observations)].tolist()
            layers.append(f'  {{"action": {action}, "next": {edges}}}')
        agents.append(f' {json.dumps(names)[:-1]}, "layers": [\n' + ",\n".join(layers) + "]}")
    return f'{json.dumps(head)[:-1]}, "agents": [\n' + ",\n".join(agents) + "]}\n"


def _parse(document: dict[str, Any]) -> Policy:
    horizon = limits.check_horizon(document.get("horizon"))
    agents = _list(document, "agents", "the policy")
    limits.check_size("agents", len(agents), limits.AGENTS)
    places = [f"agents[{agent}]" for agent in range(len(agents))]
    actions, observations = (
        tuple(_names(own, key, place) for own, place in zip(agents, places, strict=True))
        for key in ("actions", "observations")
    )
    widths = [_widths(own, horizon, place) for own, place in zip(agents, places, strict=True)]
    shape = (horizon, len(agents), max(map(max, widths)), max(map(len, observations)))
    limits.check_size("edges", float(np.prod(shape, dtype=float)), limits.POLICY_EDGES)
    graph = Graph(
        np.array(widths).T.copy(), np.zeros(shape[:3], np.int64), np.zeros(shape, np.int64)
    )
    for agent, own in enumerate(agents):
        seen = len(observations[agent])
        for step, layer in enumerate(own["layers"]):
            place, width = f"agents[{agent}].layers[{step}]", widths[agent][step]
            action = _indices(layer["action"], width, len(actions[agent]), f"{place}.action")
            graph.action[step, agent, :width] = action
            if step + 1 < horizon:
                rows = _list(layer, "next", place)
                if len(rows) != width:
                    raise DecPomdpError(f"{place}.next needs a row for each of {width} nodes")
                graph.next_node[step, agent, :width, :seen] = [
                    _indices(row, seen, widths[agent][step + 1], f"{place}.next[{node}]")
                    for node, row in enumerate(rows)
                ]
            elif isinstance(layer.get("next"), list) and any(layer["next"]):
                raise DecPomdpError(f"{place}.next must be empty, as this is the last layer")
    names = [
        own.get("name", name)
        for own, name in zip(agents, numbered_agents(len(agents)), strict=True)
    ]
    fingerprint, settings = document.get("fingerprint"), document.get("settings")
    return Policy(
        graph,
        labels("agents", names),
        actions,
        observations,
        fingerprint if isinstance(fingerprint, str) else None,
        settings if isinstance(settings, dict) else {},
    )


def _list(owner: object, key: str, place: str) -> list[Any]:
    found = owner.get(key) if isinstance(owner, dict) else None
    if not isinstance(found, list) or not found:
        raise DecPomdpError(f"{place} needs {key!r}, a list that is not empty")
    return found


def _names(agent: object, key: str, place: str) -> tuple[str, ...]:
    return labels(f"{key} of {place}", _list(agent, key, place))


def _widths(agent: object, horizon: int, place: str) -> list[int]:
    layers = _list(agent, "layers", place)
    if len(layers) != horizon:
        raise DecPomdpError(f"{place} has {len(layers)} layers, but the horizon is {horizon}")
    return [len(_list(own, "action", f"{place}.layers[{step}]")) for step, own in enumerate(layers)]


def _indices(found: object, length: int, below: int, place: str) -> list[int]:
    if not isinstance(found, list) or len(found) != length:
        raise DecPomdpError(f"{place} must be a list of {length} indices, not {found!r:.60}")
    for index in found:
        if type(index) is not int or not 0 <= index < below:
            whole_number(f"each index in {place}", index, 0, below - 1)
    return found
