"""The policy file: JSON, described in docs/formats.md. Version 1 has layers, and 2 any graph."""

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
from decpomdp.envs.formats.dpomdp.foreign import refuse_foreign
from decpomdp.envs.models.names import Spaces, labels, numbered_agents
from decpomdp.policies import printed
from decpomdp.policies.graph import END, Graph, layered, unrolled, widest

FORMAT, VERSION = "decpomdp-policy", 2
ROUNDING = 1e-4  # a node's probabilities may sum to this near 1, as a network's in float32 do
UNROLLED_EDGES = 10_000_000  # an agent's cycles stay cycles if their layers would have more
CHUNK = 1000  # layers become lists together: one by one is slow, and all at once takes memory

T = TypeVar("T")


def text(spaces: Spaces, graphs: Sequence[Graph], horizon: float, notes: dict[str, Any]) -> str:
    """In version 1 if that can hold the policy, with one line for each layer or node."""
    plain = horizon < math.inf and all(_fits_version_1(own, int(horizon)) for own in graphs)
    head: dict[str, Any] = {"format": FORMAT, "version": 1 if plain else 2}
    head |= {"horizon": horizon_in_json(horizon)} | notes
    agents = []
    for agent, graph in enumerate(graphs):
        own: dict[str, Any] = {"name": spaces.agents[agent], "actions": spaces.actions[agent]}
        own["observations"] = spaces.observations[agent]
        if plain:
            key, lines = "layers", _layer_lines(unrolled(graph, int(horizon)), int(horizon))
        else:
            key, lines, own["start"] = "nodes", _node_lines(graph, len(own["actions"])), graph.start
        agents.append(f' {json.dumps(own)[:-1]}, "{key}": [\n  ' + ",\n  ".join(lines) + "]}")
    return f'{json.dumps(head)[:-1]}, "agents": [\n' + ",\n".join(agents) + "]}\n"


def _fits_version_1(graph: Graph, horizon: int) -> bool:
    if not graph.deterministic or not isinstance(graph.start, int):
        return False
    edges = horizon * widest(graph, horizon) * graph.next_node.shape[1]
    return graph.layers is not None or edges <= UNROLLED_EDGES


def _layer_lines(graph: Graph, horizon: int) -> Iterator[str]:
    assert graph.layers is not None
    for step in range(0, horizon, CHUNK):
        firsts = graph.layers[step : min(step + CHUNK, horizon) + 1]
        nodes, following = slice(firsts[0], firsts[-1]), np.repeat(firsts[1:], np.diff(firsts))
        actions, edges = graph.action[nodes].tolist(), graph.next_node[nodes] - following[:, None]
        rows = edges[: graph.layers[horizon - 1] - firsts[0]].tolist()  # the last layer has none
        for begin, end in pairwise((firsts - firsts[0]).tolist()):
            yield f'{{"action": {actions[begin:end]}, "next": {rows[begin:end]}}}'


def _node_lines(graph: Graph, actions: int) -> Iterator[str]:
    for begin, end in pairwise(graph.first.tolist()):
        action, edges = graph.action[begin:end], graph.next_node[begin:end]
        last = edges[0, 0] == END
        if len(action) == 1:
            yield json.dumps({"action": int(action[0]), "next": [] if last else edges[0].tolist()})
        else:
            chances, rows = np.zeros(actions), np.zeros((actions, edges.shape[1]), np.int64)
            chances[action], rows[action] = graph.probability[begin:end], edges
            yield json.dumps(
                {"probabilities": chances.tolist(), "next": [] if last else rows.tolist()}
            )


def read(path: FilePath, make: Callable[..., T]) -> T:
    """`make` gets the spaces, the graphs, the horizon, the fingerprint and the settings."""
    if printed.is_printed(content := read_text(path)):
        with _about(path):
            return make(*printed.parse(content), None, printed.SETTINGS)
    if not content.lstrip().startswith("{"):
        refuse_foreign(path, content)
    document = parse_json(content, path, {FORMAT: VERSION})
    del content  # it can be large
    fingerprint, settings = document.get("fingerprint"), document.get("settings")
    with _about(path):
        return make(
            *_parse(document),
            fingerprint if isinstance(fingerprint, str) else None,
            settings if isinstance(settings, dict) else {},
        )


@contextlib.contextmanager
def _about(path: FilePath) -> Iterator[None]:
    try:
        yield
    except DecPomdpError as error:
        raise DecPomdpError(f"{path}: {error}") from None


def _parse(document: dict[str, Any]) -> tuple[Spaces, tuple[Graph, ...], float]:
    endless = document["version"] > 1 and document.get("horizon", 0) is None
    horizon = math.inf if endless else limits.check_horizon(document.get("horizon"))
    agents = _list(document, "agents", "the policy")
    limits.check_size("agents", len(agents), limits.FACTORED_AGENTS)
    names, actions, observations, graphs = [], [], [], []
    for agent, (own, name) in enumerate(zip(agents, numbered_agents(len(agents)), strict=True)):
        place = f"agents[{agent}]"
        actions.append(labels(f"actions of {place}", _list(own, "actions", place)))
        observations.append(labels(f"observations of {place}", _list(own, "observations", place)))
        names.append(own.get("name", name))
        sizes = len(actions[-1]), len(observations[-1])
        if document["version"] == 1:
            graphs.append(_layers(_list(own, "layers", place), int(horizon), *sizes, place))
        else:
            graphs.append(_nodes(_list(own, "nodes", place), own.get("start"), *sizes, place))
    return (
        Spaces(labels("agents", names), tuple(actions), tuple(observations)),
        tuple(graphs),
        horizon,
    )


def _layers(layers: list[Any], horizon: int, actions: int, observations: int, agent: str) -> Graph:
    if len(layers) != horizon:
        raise DecPomdpError(f"{agent} has {len(layers)} layers, but the horizon is {horizon}")
    widths = [
        len(_list(own, "action", f"{agent}.layers[{step}]")) for step, own in enumerate(layers)
    ]
    limits.check_size("edges", sum(widths) * observations, limits.POLICY_EDGES)
    action, edges = list[int](), list[int]()
    for step, (layer, width) in enumerate(zip(layers, widths, strict=True)):
        place = f"{agent}.layers[{step}]"
        action += _indices(layer["action"], width, actions, f"{place}.action")
        if step + 1 < horizon:
            if len(_list(layer, "next", place)) != width:
                raise DecPomdpError(f"{place}.next needs a row for each of {width} nodes")
            for node, row in enumerate(layer["next"]):
                edges += _indices(row, observations, widths[step + 1], f"{place}.next[{node}]")
        elif isinstance(layer.get("next"), list) and any(layer["next"]):
            raise DecPomdpError(f"{place}.next must be empty, as this is the last layer")
    next_node = np.zeros((len(action), observations), np.int64)
    next_node.flat[: len(edges)] = edges
    return layered(np.array(widths), np.array(action), next_node)


def _nodes(nodes: list[Any], start: Any, actions: int, observations: int, agent: str) -> Graph:
    first, choices, no_edges = [0], list[tuple[int, float, list[int]]](), [END] * observations
    for index, node in enumerate(nodes):
        place = f"{agent}.nodes[{index}]"
        for action, chance, row, where in _choices(node, actions, place):
            edges = no_edges if row == [] else _indices(row, observations, len(nodes), where)
            choices.append((action, chance, edges))
        if len({edges is no_edges for _, _, edges in choices[first[-1] :]}) > 1:
            raise DecPomdpError(
                f"{place}.next must have edges for each possible action, or for none"
            )
        first.append(len(choices))
    limits.check_size("edges", len(choices) * observations, limits.POLICY_EDGES)
    if isinstance(start, list):
        start = tuple(_indices(start, observations, len(nodes), f"{agent}.start"))
    else:
        whole_number(f"{agent}.start", start, 0, len(nodes) - 1)
    action_column, chances, next_node = map(np.array, zip(*choices, strict=True))
    return Graph(np.array(first), action_column, chances, next_node, start)


def _choices(node: Any, actions: int, place: str) -> list[tuple[int, float, Any, str]]:
    """Each possible action with its probability, its edges as given, and where those stand."""
    if not isinstance(node, dict) or ("action" in node) == ("probabilities" in node):
        raise DecPomdpError(f"{place} needs either 'action' or 'probabilities'")
    edges = node.get("next", [])
    if "action" in node:
        action = whole_number(f"{place}.action", node["action"], 0, actions - 1)
        return [(action, 1.0, edges, f"{place}.next")]
    given = _list(node, "probabilities", place)
    chances = [probability(f"each of {place}.probabilities", own) for own in given]
    if len(chances) != actions or abs((total := math.fsum(chances)) - 1) > ROUNDING:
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


def _list(owner: object, key: str, place: str) -> list[Any]:
    found = owner.get(key) if isinstance(owner, dict) else None
    if not isinstance(found, list) or not found:
        raise DecPomdpError(f"{place} needs {key!r}, a list that is not empty")
    return found


def _indices(found: object, length: int, below: int, place: str) -> list[int]:
    if not isinstance(found, list) or len(found) != length:
        raise DecPomdpError(f"{place} must be a list of {length} indices, not {found!r:.60}")
    for index in found:
        if type(index) is not int or not 0 <= index < below:
            whole_number(f"each index in {place}", index, 0, below - 1)
    return found
