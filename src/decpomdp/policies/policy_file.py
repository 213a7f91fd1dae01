"""The policy file: JSON, described in docs/formats.md.

Version 1 lists the layers of a deterministic graph, and version 2 the nodes of any graph. A policy
that version 1 holds as it is gets that version, which is a third of the size and keeps the layers.
"""

import contextlib
import json
import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from decpomdp.core import limits
from decpomdp.core.errors import DecPomdpError, probability, whole_number
from decpomdp.core.files import FilePath
from decpomdp.core.reading import parse_json, read_text
from decpomdp.core.text import horizon_in_json
from decpomdp.envs.models.names import Spaces, labels, numbered_agents
from decpomdp.policies import madp
from decpomdp.policies.graph import END, Graph, layered

FORMAT = "decpomdp-policy"
VERSION = 2
SUM_TOLERANCE = 1e-4  # a node's probabilities may sum to this near 1, as a network's in float32 do

_LAYERS_AT_ONCE = 1000  # to turn into lists: one by one is slow, and all at once takes memory

T = TypeVar("T")


def to_text(
    spaces: Spaces, graphs: Sequence[Graph], horizon: float, metadata: dict[str, Any]
) -> str:
    """Return the file's text, with one line for each layer or node."""
    version = 1 if horizon < math.inf and all(map(_fits_version_1, graphs)) else VERSION
    head = {"format": FORMAT, "version": version, "horizon": horizon_in_json(horizon)} | metadata
    agents = []
    for agent, graph in enumerate(graphs):
        fields: dict[str, Any] = {
            "name": spaces.agents[agent],
            "actions": spaces.actions[agent],
            "observations": spaces.observations[agent],
        }
        if version == 1:
            key, lines = "layers", _layer_lines(graph, int(horizon))
        else:
            fields["start"] = graph.start
            key, lines = "nodes", _node_lines(graph, spaces.action_counts[agent])
        # Without its closing brace, a JSON object can take one more key.
        agents.append(f' {json.dumps(fields)[:-1]}, "{key}": [\n  ' + ",\n  ".join(lines) + "]}")
    return f'{json.dumps(head)[:-1]}, "agents": [\n' + ",\n".join(agents) + "]}\n"


def _fits_version_1(graph: Graph) -> bool:
    return graph.layers is not None and graph.deterministic and isinstance(graph.start, int)


def _layer_lines(graph: Graph, horizon: int) -> Iterator[str]:
    assert graph.layers is not None
    for step in range(0, horizon, _LAYERS_AT_ONCE):
        firsts = graph.layers[step : min(step + _LAYERS_AT_ONCE, horizon) + 1]
        nodes = slice(firsts[0], firsts[-1])
        actions = graph.action[nodes].tolist()
        edges = graph.next_node[nodes] - np.repeat(firsts[1:], np.diff(firsts))[:, None]
        rows = edges[: graph.layers[horizon - 1] - firsts[0]].tolist()  # the last layer has none
        for begin, end in pairwise((firsts - firsts[0]).tolist()):
            yield f'{{"action": {actions[begin:end]}, "next": {rows[begin:end]}}}'


def _node_lines(graph: Graph, actions: int) -> Iterator[str]:
    # The format has all of a node's edges or none. One that lacks any serves only the last step.
    is_last = np.logical_or.reduceat((graph.next_node == END).any(axis=1), graph.first[:-1])
    for node, (begin, end) in enumerate(pairwise(graph.first.tolist())):
        taken, edges = graph.action[begin:end], graph.next_node[begin:end]
        if len(taken) == 1:
            fields: dict[str, Any] = {"action": int(taken[0])}
            rows = edges[0]
        else:
            probabilities = np.zeros(actions)
            probabilities[taken] = graph.probability[begin:end]
            fields = {"probabilities": probabilities.tolist()}
            rows = np.zeros((actions, edges.shape[1]), np.int64)
            rows[taken] = edges
        yield json.dumps(fields | {"next": [] if is_last[node] else rows.tolist()})


def read(path: FilePath, make_policy: Callable[..., T]) -> T:
    """Read a file of any version, or MADP's output.

    `make_policy` gets the spaces, the graphs, the horizon, the fingerprint and the settings.
    """
    text = read_text(path)
    if madp.is_printed_policy(text):
        with _errors_name(path):
            return make_policy(*madp.parse(text), None, madp.SETTINGS)
    if not text.lstrip().startswith("{"):
        raise DecPomdpError(
            f"{path}: not a policy file, which is a JSON object or MADP's output; a .pg or .alpha "
            "file that begins with a number; or a .policy file in XML"
        )
    document = parse_json(text, path, {FORMAT: VERSION})
    del text  # it can be large
    fingerprint, settings = document.get("fingerprint"), document.get("settings")
    with _errors_name(path):
        return make_policy(
            *_parse(document),
            fingerprint if isinstance(fingerprint, str) else None,
            settings if isinstance(settings, dict) else {},
        )


@contextlib.contextmanager
def _errors_name(path: FilePath) -> Iterator[None]:
    try:
        yield
    except DecPomdpError as error:
        raise DecPomdpError(f"{path}: {error}") from None


def _parse(document: dict[str, Any]) -> tuple[Spaces, tuple[Graph, ...], float]:
    """Return the spaces, the graphs and the horizon.

    Here and below, `place` is a path into the document, such as agents[0].nodes[3], for errors.
    """
    infinite = document["version"] > 1 and document.get("horizon", 0) is None
    horizon = math.inf if infinite else limits.check_horizon(document.get("horizon"))
    agents = _list_at(document, "agents", "the policy")
    limits.check_size("agents", len(agents), limits.FACTORED_AGENTS)
    default_names = numbered_agents(len(agents))
    names, actions, observations, graphs = [], [], [], []
    for index, agent in enumerate(agents):
        place = f"agents[{index}]"
        actions.append(labels(f"actions of {place}", _list_at(agent, "actions", place)))
        observations.append(
            labels(f"observations of {place}", _list_at(agent, "observations", place))
        )
        names.append(agent.get("name", default_names[index]))
        sizes = len(actions[index]), len(observations[index])
        if document["version"] == 1:
            graph = _parse_layers(_list_at(agent, "layers", place), int(horizon), *sizes, place)
        else:
            graph = _parse_nodes(_list_at(agent, "nodes", place), agent.get("start"), *sizes, place)
        graphs.append(graph)
    spaces = Spaces(labels("agents", names), tuple(actions), tuple(observations))
    return spaces, tuple(graphs), horizon


def _parse_layers(
    layers: list[Any], horizon: int, actions: int, observations: int, agent_place: str
) -> Graph:
    if len(layers) != horizon:
        raise DecPomdpError(f"{agent_place} has {len(layers)} layers, but the horizon is {horizon}")
    widths = [
        len(_list_at(layer, "action", f"{agent_place}.layers[{step}]"))
        for step, layer in enumerate(layers)
    ]
    limits.check_size("edges", sum(widths) * observations, limits.POLICY_EDGES)
    action: list[int] = []
    edges: list[int] = []
    for step, (layer, width) in enumerate(zip(layers, widths, strict=True)):
        place = f"{agent_place}.layers[{step}]"
        action += _indices(layer["action"], width, actions, f"{place}.action")
        if step + 1 < horizon:
            if len(_list_at(layer, "next", place)) != width:
                raise DecPomdpError(f"{place}.next needs a row for each of {width} nodes")
            for node, row in enumerate(layer["next"]):
                edges += _indices(row, observations, widths[step + 1], f"{place}.next[{node}]")
        elif isinstance(layer.get("next"), list) and any(layer["next"]):
            raise DecPomdpError(f"{place}.next must be empty, as this is the last layer")
    next_node = np.zeros((len(action), observations), np.int64)
    next_node.flat[: len(edges)] = edges
    return layered(np.array(widths), np.array(action), next_node)


def _parse_nodes(
    nodes: list[Any], start: Any, actions: int, observations: int, agent_place: str
) -> Graph:
    first = [0]
    choices: list[tuple[int, float, list[int]]] = []  # an action, its probability and its edges
    no_edges = [END] * observations
    for index, node in enumerate(nodes):
        place = f"{agent_place}.nodes[{index}]"
        for action, chance, row, row_place in _parse_choices(node, actions, place):
            edges = no_edges if row == [] else _indices(row, observations, len(nodes), row_place)
            choices.append((action, chance, edges))
        if len({edges is no_edges for _, _, edges in choices[first[-1] :]}) > 1:
            raise DecPomdpError(
                f"{place}.next must have edges for each possible action, or for none"
            )
        first.append(len(choices))
    limits.check_size("edges", len(choices) * observations, limits.POLICY_EDGES)
    if isinstance(start, list):
        start = tuple(_indices(start, observations, len(nodes), f"{agent_place}.start"))
    else:
        whole_number(f"{agent_place}.start", start, 0, len(nodes) - 1)
    taken, chances, next_node = map(np.array, zip(*choices, strict=True))
    return Graph(np.array(first), taken, chances, next_node, start)


def _parse_choices(node: Any, actions: int, place: str) -> list[tuple[int, float, Any, str]]:
    """List a node's possible actions, each with its probability, raw edges and their place."""
    if not isinstance(node, dict) or ("action" in node) == ("probabilities" in node):
        raise DecPomdpError(f"{place} needs either 'action' or 'probabilities'")
    edges = node.get("next", [])
    if "action" in node:
        action = whole_number(f"{place}.action", node["action"], 0, actions - 1)
        return [(action, 1.0, edges, f"{place}.next")]
    given = _list_at(node, "probabilities", place)
    chances = [probability(f"each of {place}.probabilities", value) for value in given]
    if len(chances) != actions or abs((total := math.fsum(chances)) - 1) > SUM_TOLERANCE:
        raise DecPomdpError(
            f"{place} needs {actions} probabilities that sum to 1, not {given!r:.60}"
        )
    if not isinstance(edges, list) or len(edges) not in (0, actions):
        raise DecPomdpError(f"{place}.next needs a row for each of {actions} actions")
    return [
        (action, chance / total, edges and edges[action], f"{place}.next[{action}]")
        for action, chance in enumerate(chances)
        if chance
    ]


def _list_at(parent: object, key: str, place: str) -> list[Any]:
    value = parent.get(key) if isinstance(parent, dict) else None
    if not isinstance(value, list) or not value:
        raise DecPomdpError(f"{place} needs {key!r}, a list that is not empty")
    return value


def _indices(value: object, length: int, below: int, place: str) -> list[int]:
    """Return the value, which must be a list of `length` whole numbers from 0 up to `below`."""
    if not isinstance(value, list) or len(value) != length:
        raise DecPomdpError(f"{place} must be a list of {length} indices, not {value!r:.60}")
    for index in value:
        if type(index) is not int or not 0 <= index < below:  # far quicker than the call
            whole_number(f"each index in {place}", index, 0, below - 1)
    return value
