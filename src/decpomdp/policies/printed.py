"""Policies as MADP's planners print them: an action for each history of observations.

    Policy for agent 0 (index 55):          Policy for agent 0 (index 55):
    () --> listen                           Oempty,  --> listen
    (hear-left) --> listen                  Oempty, hear-left,  --> listen

They name only the actions that they take, and in MADP's spelling.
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

SETTINGS = {"printed by": "MADP"}
UNSEEN = "anything"  # the observation of a policy that ends before it has one

_HEADING = re.compile(r"Policy\s+for\s+agent\s+(\d{1,9})\b")
_RULE = re.compile(r"(?:\((.*)\)|Oempty,(.*))\s*-->\s*(\S.*)")
_LIKE_A_RULE = re.compile(r"(?m)^[^\S\n]*(\(|Oempty).*[>→]")  # no line of JSON begins so

Rules = dict[tuple[str, ...], str]


def is_printed(text: str) -> bool:
    if not _HEADING.search(text):
        return False
    return not text.lstrip().startswith("{") or _LIKE_A_RULE.search(text) is not None


def parse(text: str) -> tuple[Spaces, tuple[Graph, ...], int]:
    """The last joint policy in the text, with its horizon."""
    *earlier, team = _teams(text) or [[]]
    if not team or not all(team):
        raise DecPomdpError(
            "expected lines such as '(hear-left) --> listen' below each 'Policy for agent'"
        )
    if any(own != team for own in earlier):
        warnings.warn(f"of {len(earlier) + 1} printed policies, the last is read", stacklevel=4)
    limits.check_size("agents", len(team), limits.FACTORED_AGENTS)
    horizon = 1 + max(len(history) for rules in team for history in rules)
    actions = tuple(tuple(dict.fromkeys(rules.values())) for rules in team)
    seen = tuple(tuple(dict.fromkeys(itertools.chain(*rules))) or (UNSEEN,) for rules in team)
    graphs = (
        _graph(agent, *own, horizon)
        for agent, own in enumerate(zip(team, actions, seen, strict=True))
    )
    return Spaces(numbered_agents(len(team)), actions, seen), tuple(graphs), horizon


def _teams(text: str) -> list[list[Rules]]:
    teams, rules, interruption = list[list[Rules]](), None, 0
    for number, line in enumerate(map(str.strip, text.split("\n")), start=1):
        if heading := _HEADING.search(line):
            if int(heading[1]) == 0:
                teams.append([])
            if not teams or int(heading[1]) != len(teams[-1]):
                raise DecPomdpError(f"line {number}: agent {heading[1]} is out of turn")
            teams[-1].append(rules := Rules())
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
    agent: int, rules: Rules, actions: Sequence[str], seen: Sequence[str], horizon: int
) -> Graph:
    """Equal subtrees become one."""
    number, steps = {name: index for index, name in enumerate(actions)}, []
    for step in range(horizon):
        try:
            steps.append([number[rules[own]] for own in itertools.product(seen, repeat=step)])
        except KeyError as missing:
            history = ",".join(missing.args[0])
            raise DecPomdpError(f"agent {agent} has no action for ({history:.200})") from None
    node: Ints = np.zeros(len(steps[-1]) * len(seen), np.int64)
    layers = []
    for action in map(np.array, reversed(steps)):
        edges = node.reshape(-1, len(seen))
        node, example = distinct_rows([action, *edges.T])
        layers.append((action[example], edges[example]))
    chosen, following = zip(*layers[::-1], strict=True)
    return layered(np.array([*map(len, chosen)]), np.concatenate(chosen), np.concatenate(following))


def in_our_words(printed: Sequence[str], names: Sequence[str], prefix: str) -> list[str]:
    """The names that these stand for, or else themselves. The prefix is a or o."""
    exported = identifiers(names, prefix)
    if exported[0] == "0":
        exported = [prefix + own for own in exported]  # what MADP calls those that have no names
    for spelt, spelling in ((names, str), (exported, str), (names, _letters)):
        known = dict(zip(map(spelling, spelt), names, strict=True))
        if len(known) == len(names) and all(spelling(own) in known for own in printed):
            return [known[spelling(own)] for own in printed]
    return [*printed]


def _letters(name: str) -> str:
    """MADP's own problems have names such as o01:HearRight and Flames__."""
    return re.sub(r"^[ao]\d+:|[\W_]", "", name).lower()
