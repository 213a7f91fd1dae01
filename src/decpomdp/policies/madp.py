"""Reading policies as MADP's planners print them: an action for each history of observations.

    Policy for agent 0 (index 55):          Policy for agent 0 (index 55):
    () --> listen                           Oempty,  --> listen
    (hear-left) --> listen                  Oempty, hear-left,  --> listen

Such a policy names only the actions that it takes, and in MADP's spelling.
"""

import itertools
import re
import warnings
from collections.abc import Sequence

import numpy as np

from decpomdp.core import limits
from decpomdp.core.arrays import Ints, distinct_rows
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.formats.dpomdp.writer import identifiers
from decpomdp.envs.models.names import Spaces, numbered_agents
from decpomdp.policies.graph import Graph, layered

SETTINGS = {"printed by": "MADP"}  # marks a Policy whose names are still MADP's

_PLACEHOLDER_OBSERVATION = "anything"  # for a policy of one step, which names no observation
_HEADING = re.compile(r"Policy\s+for\s+agent\s+(\d{1,9})\b")
_RULE = re.compile(r"(?:\((.*)\)|Oempty,(.*))\s*-->\s*(\S.*)")
_LIKE_A_RULE = re.compile(r"(?m)^[^\S\n]*(\(|Oempty).*[>→]")  # no line of JSON begins so

ActionByHistory = dict[tuple[str, ...], str]  # one agent's policy


def is_printed_policy(text: str) -> bool:
    """Tell MADP's output from a JSON file, even from one that quotes MADP's heading."""
    if not _HEADING.search(text):
        return False
    return not text.lstrip().startswith("{") or _LIKE_A_RULE.search(text) is not None


def parse(text: str) -> tuple[Spaces, tuple[Graph, ...], int]:
    """Return the names, the graphs and the horizon of the last joint policy in the text."""
    *earlier, team = _joint_policies(text) or [[]]
    if not team or not all(team):
        raise DecPomdpError(
            "expected lines such as '(hear-left) --> listen' below each 'Policy for agent'"
        )
    if any(other != team for other in earlier):
        warnings.warn(f"of {len(earlier) + 1} printed policies, the last is read", stacklevel=4)
    limits.check_size("agents", len(team), limits.FACTORED_AGENTS)
    horizon = 1 + max(len(history) for rules in team for history in rules)
    actions = tuple(tuple(dict.fromkeys(rules.values())) for rules in team)
    observations = tuple(
        tuple(dict.fromkeys(itertools.chain(*rules))) or (_PLACEHOLDER_OBSERVATION,)
        for rules in team
    )
    graphs = tuple(
        _graph(agent, rules, actions[agent], observations[agent], horizon)
        for agent, rules in enumerate(team)
    )
    return Spaces(numbered_agents(len(team)), actions, observations), graphs, horizon


def _joint_policies(text: str) -> list[list[ActionByHistory]]:
    """Collect every joint policy in the text, and pass over the planner's other output."""
    teams: list[list[ActionByHistory]] = []
    rules: ActionByHistory | None = None  # of the agent whose heading came last
    interruption = 0  # the first line of other output since that heading, if there is one
    for number, line in enumerate(map(str.strip, text.split("\n")), start=1):
        if heading := _HEADING.search(line):
            if int(heading[1]) == 0:
                teams.append([])
            if not teams or int(heading[1]) != len(teams[-1]):
                raise DecPomdpError(f"line {number}: agent {heading[1]} is out of turn")
            rules = {}
            teams[-1].append(rules)
            interruption = 0
        elif rules is None or not line or line.startswith("#"):
            continue
        elif rule := _RULE.fullmatch(line):
            if interruption:
                raise DecPomdpError(
                    f"line {number}: line {interruption} cuts this rule off from its agent"
                )
            history = tuple(filter(None, map(str.strip, (rule[1] or rule[2] or "").split(","))))
            if rules.setdefault(history, rule[3]) != rule[3]:
                raise DecPomdpError(f"line {number}: this history has an action already")
        elif not interruption:
            if _LIKE_A_RULE.match(line):
                raise DecPomdpError(f"line {number}: expected '(observations) --> action'")
            interruption = number
    return teams


def _graph(
    agent: int,
    rules: ActionByHistory,
    actions: Sequence[str],
    observations: Sequence[str],
    horizon: int,
) -> Graph:
    """Build one agent's policy tree from its last step back, and merge equal subtrees."""
    action_index = {name: index for index, name in enumerate(actions)}
    decision_rules = []  # [step][history] an action
    for step in range(horizon):
        histories = itertools.product(observations, repeat=step)
        try:
            decision_rules.append([action_index[rules[history]] for history in histories])
        except KeyError as error:
            missing = ",".join(error.args[0])
            raise DecPomdpError(f"agent {agent} has no action for ({missing:.200})") from None
    node: Ints = np.zeros(len(observations) ** horizon, np.int64)  # [history] of the next step
    layers = []
    for action in map(np.array, reversed(decision_rules)):
        edges = node.reshape(-1, len(observations))
        node, kept = distinct_rows([action, *edges.T])
        layers.append((action[kept], edges[kept]))
    layer_actions, layer_edges = zip(*reversed(layers), strict=True)
    widths = np.array([*map(len, layer_actions)])
    return layered(widths, np.concatenate(layer_actions), np.concatenate(layer_edges))


def model_names(printed: Sequence[str], names: Sequence[str], prefix: str) -> list[str]:
    """Translate printed names into a model's `names`. If that fails, return them as they are.

    They are matched exactly, as an exported model spells them, or by their letters alone. The
    prefix is "a" for actions and "o" for observations.
    """
    exported = identifiers(names, prefix)
    if exported[0] == "0":  # MADP calls unnamed actions a0, a1 and so on
        exported = [prefix + index for index in exported]
    for spellings, key in ((names, str), (exported, str), (names, _letters)):
        by_key = dict(zip(map(key, spellings), names, strict=True))
        if len(by_key) == len(names) and all(key(name) in by_key for name in printed):
            return [by_key[key(name)] for name in printed]
    return list(printed)


def _letters(name: str) -> str:
    """Reduce a name to its letters and digits. MADP has such as o01:HearRight and Flames__."""
    return re.sub(r"^[ao]\d+:|[\W_]", "", name).lower()
