"""Trials that are kept apart from planning.

A plan fits the noise in the trials that it was made from, so its value in those flatters it. A
second chart is therefore sampled afresh. No planner sees it, and values are taken from it.
"""

import copy
import itertools
import math
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from decpomdp.envs.builders.exploring.chart import Chart, Node
from decpomdp.envs.builders.exploring.priorities import Priorities
from decpomdp.envs.builders.exploring.prober import FIRST_TRIALS
from decpomdp.envs.builders.exploring.records import Arrival, Joint, Tally
from decpomdp.envs.builders.exploring.survey import TRIALS_A_ROW, Survey
from decpomdp.envs.builders.rules import Result
from decpomdp.envs.models.conditions import Masks
from decpomdp.envs.models.names import Spaces
from decpomdp.envs.models.native import Native
from decpomdp.envs.models.trials import Trials

SHARE, FEWEST_TRIALS = 0.5, 10_000  # of the samples, beside those for planning; and at least


def hold_out(survey: Survey) -> Survey:
    """A step that is not random is not tried again."""
    known = survey.chart
    chart = Chart(known.actions, known.horizon, known.max_states)
    chart.observations = known.observations  # the prober reports each only once
    fresh = Survey(chart, survey.workers, survey.samples, survey.rng, survey.update)
    fresh.noisy, fresh.trials = survey.noisy, survey.trials
    wanted = _wanted_trials(survey)
    if known.starts.drew or known.starts.varies:
        fresh.record([(None, [(None, known.starts.trials)])], "held-out resets")
        chart.starts.drew = True
    else:
        chart.add(None, None, _copied(known.starts))
    while nodes := chart.unexpanded():
        orders = []
        for node in nodes:
            rows, trials = _known_rows(known, node), list[tuple[Joint | None, int]]()
            for joint in chart.choices(node.state):
                if joint in rows and not survey.is_random(rows[joint]):
                    chart.add(node, joint, _copied(rows[joint]))
                else:
                    trials.append((joint, wanted.get((node.state.key, joint), 0)))
            orders += [(node, trials)] * bool(trials)
        fresh.record(orders, f"held-out trials, step {nodes[0].depth + 1}")
    return fresh


def _wanted_trials(survey: Survey) -> dict[tuple[str, Joint], int]:
    """By key and joint action. They follow from the first chart alone, so they bias nothing."""
    priorities = Priorities(survey.chart)
    uncertain = np.array([survey.is_random(tally) for _, _, tally in priorities.rows])
    total = min(max(SHARE * survey.samples, FEWEST_TRIALS), TRIALS_A_ROW * int(uncertain.sum()))
    shares = np.maximum(priorities.held_out_shares(total, uncertain), FIRST_TRIALS).tolist()
    rows = ((node.state.key, joint) for node, joint, _ in priorities.rows)
    return dict(zip(rows, shares, strict=True))


def _known_rows(known: Chart, node: Node) -> dict[Joint, Tally]:
    """Rows of the last step serve no earlier one, as the time limit may have ended them."""
    same = known.nodes.get(node.state)
    return same.rows if same and not node.depth < same.depth == known.horizon - 1 else {}


def _copied(tally: Tally) -> Tally:
    copied = Tally({arrival: copy.copy(count) for arrival, count in tally.items()})
    copied.drew = tally.drew
    return copied


class _Place(NamedTuple):
    """A state of the held-out model."""

    node: Node
    believed: tuple[tuple[int, ...], ...]  # [agent] the actions that its observation seems to allow


class HeldOutRules:
    """The held-out chart with the first model's names, as native controllers would meet it.

    An observation that the first model lacks counts as the nearest that it has. Where the env then
    forbids an action that seemed allowed, the first allowed one is taken.
    """

    def __init__(self, survey: Survey, spaces: Spaces, native: Native, masks: Masks | None) -> None:
        self.survey, self.chart, self.spaces = survey, survey.chart, spaces
        self.native, self.masks = native, masks
        self._met: dict[Arrival, tuple[_Place, tuple[str, ...], bool]] = {}
        self._names: dict[_Place, str] = {}
        self._indices = [
            {name: index for index, name in enumerate(names)} for names in spaces.actions
        ]

    def rules(self) -> dict[str, Any]:
        """The arguments of Model.from_rules."""
        starts: dict[_Place, dict[tuple[str, ...], float]] = {}
        for arrival, count in self.chart.starts.items():
            place, seen, _ = self._meet(arrival)
            starts.setdefault(place, {})[seen] = starts.get(place, {}).get(seen, 0) + count.times
        return {
            "start": shares({place: sum(counts.values()) for place, counts in starts.items()}),
            "outcomes": self._outcomes,
            "actions": self.spaces.actions,
            "observations": self.spaces.observations,
            "first_observations": lambda place: shares(starts[place]),
            "terminal": lambda place: not place.node.rows,
            "legal": lambda place, agent: [
                self.spaces.actions[agent][i] for i in place.believed[agent]
            ],
            "agents": self.spaces.agents,
            "state_name": self._name,
            "max_states": 2 * self.chart.max_states,
        }

    def trials(self, states: tuple[str, ...]) -> Trials:
        """For the model that the rules gave, which has these states."""
        rows = len(states) * math.prod(self.spaces.action_counts)
        counts, unmet = np.zeros(rows + 1), np.zeros(rows + 1)
        places = {name: place for place, name in self._names.items()}
        for state, place in enumerate(map(places.__getitem__, states)):
            for joint in itertools.product(*place.believed) if place.node.rows else ():
                row = np.ravel_multi_index(joint, self.spaces.action_counts) * len(states) + state
                counts[row], unmet[row] = self._summary(
                    self._tally(place, joint), self.survey.noisy
                )
        counts[rows], unmet[rows] = self._summary(self.chart.starts, False)
        lowest, highest = self.survey.workers.prober.reward_range
        return Trials(counts, unmet, highest - lowest)

    def _summary(self, tally: Tally, noisy: bool) -> tuple[int, float]:
        strange = sum(count.times for arrival, count in tally.items() if self._meet(arrival)[2])
        return tally.trials * (tally.drew or noisy or tally.varies), strange / tally.trials

    def _outcomes(self, place: _Place, actions: tuple[str, ...]) -> Iterator[Result]:
        """A reward that varies takes two values, with the mean and the variance of its trials."""
        tally = self._tally(place, tuple(map(dict.__getitem__, self._indices, actions)))
        trials = tally.trials
        for arrival, count in tally.items():
            following, seen, _ = self._meet(arrival)
            deviation = math.sqrt(count.scatter / count.times)
            for reward in (count.reward - deviation, count.reward + deviation):
                yield following, seen, count.times / trials / 2, reward

    def _tally(self, place: _Place, joint: Joint) -> Tally:
        allowed = [self.chart.allowed(place.node.state, agent) for agent in range(len(joint))]
        pairs = zip(joint, allowed, strict=True)
        return place.node.rows[
            tuple(action if action in able else able[0] for action, able in pairs)
        ]

    def _meet(self, arrival: Arrival) -> tuple[_Place, tuple[str, ...], bool]:
        """Where it leads, what the agents take themselves to see, and whether that is untrue."""
        if arrival not in self._met:
            node, symbols = self.chart.nodes[arrival.state], []
            for agent, text in enumerate(arrival.seen):
                lookup = self.native.observation_lookups[agent]
                value = self.chart.observations[agent, text]
                symbols.append(
                    lookup.nearest(value) if (known := lookup.find(value)) is None else known
                )
            believed = tuple(
                tuple(
                    np.flatnonzero(self.masks[agent][symbol]).tolist()
                    if self.masks
                    else range(count)
                )
                for agent, (symbol, count) in enumerate(
                    zip(symbols, self.spaces.action_counts, strict=True)
                )
            )
            seen = tuple(map(operator.getitem, self.spaces.observations, symbols))
            self._met[arrival] = (
                _Place(node, believed if node.rows else ()),
                seen,
                bool(node.rows) and seen != arrival.seen,
            )
        return self._met[arrival]

    def _name(self, place: _Place) -> str:
        return self._names.setdefault(place, str(len(self._names)))


def shares(counts: dict[Any, Any]) -> dict[Any, float]:
    total = sum(counts.values())
    return {key: count / total for key, count in counts.items()}
