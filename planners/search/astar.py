"""A* over partial joint policies, which both the planner maa and the upper bounds run.

A node holds the rules of the steps so far and a part of the next step's rule. Its children make one
more decision: one agent's action for one cluster of histories (Koops, Jansen, Junges and Simao,
2023). Its bound pretends that, after this step's action, everyone learns the joint history once.
What can be earned from there is a smaller Dec-POMDP for each joint history and joint action, and
this same search solves it, but only when some node's bound counts on it.
"""

import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Flags, Floats, Ints
from decpomdp.envs.models.names import split
from decpomdp.planners.budget import Budget
from decpomdp.planners.graphs import from_layers
from decpomdp.planners.kernels.backward import action_values
from decpomdp.planners.kernels.clusters import keys_of, next_stage
from decpomdp.planners.kernels.exact_games import best_rule
from decpomdp.planners.kernels.game_bounds import rule_bound
from decpomdp.planners.kernels.games import alternate, cases_of, game_of
from decpomdp.planners.kernels.types import NONE, Game, Layer, Layers, Occupancy, Tables, Values
from decpomdp.planners.search import trees

DEEPEST = 150  # searches within searches; Python's stack has room for about twice as many
BOUND_WORK, STAGE_WORK = 2e4, 1e5  # what Python's part of a bound and of a stage costs
PAYOFF_WORK = 5  # a bound looks at each payoff about so often
NODE_BYTES, STAGE_BYTES = 500, 5000  # of their Python objects

Key = tuple[int, int]  # the steps to go, and the key of a belief or an occupancy


@dataclass(eq=False)
class Stage:
    """The situation after some steps, and the way there."""

    to_go: int
    occupancy: Occupancy
    earned: float = 0.0
    weight: float = 1.0  # the discount so far
    parent: "Stage | None" = None
    layer: Layer | None = None  # that leads here from the parent

    def __post_init__(self) -> None:
        self.case, self.types = cases_of(self.occupancy)
        self.belief_keys, key = keys_of(self.occupancy, self.case, len(self.types))
        self.key, self.version, self.cases = (self.to_go, key), 0, np.arange(len(self.types))
        self.game: Game  # from when the stage is opened: bounds on each joint action in each case
        self.searched: Flags  # [case, joint action] where those come from a search

    def blank_rule(self) -> Ints:
        return np.full((self.types.shape[1], self.types.max() + 1), NONE)

    def total(self, onward: float) -> float:
        return self.earned + self.weight * onward

    @cached_property
    def decisions(self) -> list[tuple[int, int]]:
        """Each agent with each of its types, from the likeliest."""
        masses = [np.bincount(own, self.occupancy.mass).tolist() for own in self.occupancy.node.T]
        listed = [
            (-mass, agent, own) for agent, row in enumerate(masses) for own, mass in enumerate(row)
        ]
        return [(agent, own) for _, agent, own in sorted(listed)]


class Node(NamedTuple):
    bound: float
    stage: Stage
    rule: Ints | None = None  # None until the stage is opened
    decided: int = 0
    counted_on: Ints | None = None  # the joint action in each case that gave the bound
    version: int = 0  # of the stage's payoffs at that time
    complete: bool = False  # a whole policy, whose rule chooses among the last trees


class Result(NamedTuple):
    bound: float
    best: Node | None  # a whole policy with that value, if one was found


class Search:
    """Searches that share their caches.

    The heuristic says that with k steps to go a known state s is worth at most heuristic[k, s].
    Its row 0 is paid after the last step. Once the budget is spent, searches return the bound that
    they have.
    """

    def __init__(self, tables: Tables, heuristic: Floats, budget: Budget) -> None:
        self.tables, self.heuristic, self.budget = tables, heuristic, budget
        self.tolerance = 1e-10
        self.last_levels = trees.last_levels(
            tables,
            Values(np.ones_like(tables.actions), heuristic[0][:, None].copy()),
            len(heuristic) - 1,
            budget,
        )
        self.rewards = Values(self.tables.actions, self.tables.reward.T.copy())
        self.action_bounds: dict[int, Values] = {}  # by steps to go, from the heuristic
        self.payoffs: dict[Key, Floats] = {}  # each joint action's from a belief; inf if unknown
        self.solved: dict[Key, float] = {}  # what can be earned from an occupancy
        self.depth, self.queued_bytes, self.cached_bytes = 0, 0, 0

    def run(
        self, root: Stage, floor: float = -math.inf, report: Callable[[float], None] | None = None
    ) -> Result:
        """Bound the root's value, or show that it is no more than the floor.

        With `report`, which is told the bound as it falls, it looks for a policy as well.
        """
        queue: list[tuple[int, int, float, int, Node]] = []
        reached: dict[Key, float] = {}  # the most earned on the way to each stage
        node, ticket, queued_bytes = Node(math.inf, root), itertools.count(), self.queued_bytes
        while not node.complete and (node.bound == math.inf or not self.budget.exhausted):
            if report:
                report(node.bound + self.tolerance)
            self.budget.check()
            self.budget.reserve(self.queued_bytes + self.cached_bytes, "going on with the search")
            opened, main = node.rule is not None, report is not None
            for child in self._expand(node) if opened else self._open(node, floor, reached, main):
                if child.bound > floor + self.tolerance:
                    floor = child.bound - 2 * self.tolerance if child.complete else floor
                    rank = math.ceil(child.bound / self.tolerance)  # among equals, the furthest on
                    to_go = 0 if child.complete else child.stage.to_go
                    heapq.heappush(queue, (-rank, to_go, -child.decided, next(ticket), child))
                    self.queued_bytes += NODE_BYTES + 16 * len(child.stage.types)
            if not queue:
                node = Node(floor, root)
                break
            node = heapq.heappop(queue)[-1]
        self.queued_bytes = queued_bytes
        return Result(node.bound, node if node.complete else None)

    def policy(self, goal: Node) -> Layers:
        """The policy of a complete node from a search that reported."""
        stage, rule = goal.stage, goal.rule
        assert rule is not None
        top, *below = (level.layer for level in reversed(self.last_levels[: stage.to_go]))
        team, chosen = np.arange(len(rule))[:, None], np.maximum(rule, 0)
        widths = stage.types.max(axis=0) + 1
        layers = [
            *below[::-1],
            Layer(widths, top.action[team, chosen], top.next_node[team, chosen]),
        ]
        while stage.parent is not None and stage.layer is not None:
            layers.append(stage.layer)
            stage = stage.parent
        return from_layers(self.tables, layers[::-1])

    def _open(self, node: Node, floor: float, reached: dict[Key, float], main: bool) -> list[Node]:
        stage = node.stage
        if stage.earned <= reached.get(stage.key, -math.inf):
            return []
        reached[stage.key] = stage.earned
        self.budget.spend(STAGE_WORK)
        if stage.key in self.solved:
            node = node._replace(bound=min(node.bound, stage.total(self.solved[stage.key])))
            if not main:
                return [node._replace(complete=True)]
        if stage.to_go <= len(self.last_levels):
            return self._finish(node, floor)
        if stage.to_go not in self.action_bounds:
            self.action_bounds[stage.to_go] = action_values(
                self.tables, self.heuristic[stage.to_go - 1]
            )
            self.cached_bytes += self.tables.reward.nbytes
        stage.game = self._game(stage, self.action_bounds[stage.to_go])
        unknown = np.full(stage.game.payoff.shape[1], np.inf)
        known = np.array(
            [self.payoffs.get((stage.to_go, key), unknown) for key in stage.belief_keys.tolist()]
        )
        np.minimum(stage.game.payoff, known * stage.game.mass[:, None], out=stage.game.payoff)
        # With one case there is nothing to reveal, and going on is as good as a search within.
        stage.searched = (known < np.inf) | (len(known) == 1) | (self.depth == DEEPEST)
        self.queued_bytes += 2 * known.nbytes
        return [self._bounded(node, stage.blank_rule(), 0)]

    def _finish(self, node: Node, floor: float) -> list[Node]:
        """The last steps are one Bayesian game, whose choices are whole trees."""
        stage = node.stage
        game, rule = self._game(stage, self.last_levels[stage.to_go - 1].values), stage.blank_rule()
        needed = (floor - stage.earned) / stage.weight if stage.weight else -math.inf
        onward = needed if needed > -math.inf else alternate(game, rule)
        onward = best_rule(game, rule, onward, self.budget.meter)
        if self.budget.exhausted:
            onward = rule_bound(game, stage.blank_rule())[0]
            return [node._replace(bound=min(node.bound, stage.total(onward)))]
        if onward == needed:
            return []
        return [Node(min(node.bound, stage.total(onward)), stage, rule, complete=True)]

    def _expand(self, node: Node) -> list[Node]:
        stage, rule = node.stage, node.rule
        cases, counted_on = stage.cases, node.counted_on
        assert rule is not None and counted_on is not None
        if node.version == stage.version:
            for case in cases[~stage.searched[cases, counted_on]].tolist():
                self._search_within(stage, case, int(counted_on[case]))
        if node.version != stage.version:  # payoffs have fallen since the node was bounded
            return [self._bounded(node, rule, node.decided)]

        if node.decided == len(stage.decisions):
            reward = game_of(stage.occupancy, self.rewards).payoff[cases, counted_on].sum()
            layer, occupancy = next_stage(self.tables, stage.occupancy, rule)
            self.queued_bytes += STAGE_BYTES + 2 * sum(part.nbytes for part in occupancy)
            earned, weight = stage.total(reward), stage.weight * self.tables.discount
            following = Stage(stage.to_go - 1, occupancy, earned, weight, stage, layer)
            return [Node(node.bound, following)]
        children, (agent, own) = [], stage.decisions[node.decided]
        for action in range(self.tables.actions[agent]):
            extended = rule.copy()
            extended[agent, own] = action
            children.append(self._bounded(node, extended, node.decided + 1))
        return children

    def _search_within(self, stage: Stage, case: int, joint_action: int) -> None:
        """Replace a payoff by the optimum from the case's belief, after that joint action."""
        key, mass = (stage.to_go, int(stage.belief_keys[case])), stage.game.mass[case]
        if key not in self.payoffs:
            self.payoffs[key] = np.full(len(self.tables.reward), np.inf)
            self.cached_bytes += NODE_BYTES + self.payoffs[key].nbytes
        if self.payoffs[key][joint_action] == np.inf:
            own = (stage.case == case).nonzero()[0]
            state, node, weights = (part.take(own, axis=0) for part in stage.occupancy)
            belief = Occupancy(state, np.zeros_like(node), weights / mass)
            actions = np.array(
                [[part] for part in split(joint_action, self.tables.actions.tolist())]
            )
            following = Stage(stage.to_go - 1, next_stage(self.tables, belief, actions)[1])
            if following.key not in self.solved:
                self.depth += 1
                self.solved[following.key] = self.run(following).bound
                self.depth -= 1
                self.cached_bytes += NODE_BYTES
            self.budget.spend(STAGE_WORK)
            reward = self.tables.reward[joint_action, state] @ belief.mass
            onward = self.tables.discount * self.solved[following.key]
            self.payoffs[key][joint_action] = reward + onward
        payoffs = stage.game.payoff[case]
        payoffs[joint_action] = min(payoffs[joint_action], mass * self.payoffs[key][joint_action])
        stage.searched[case, joint_action] = True
        stage.version += 1

    def _game(self, stage: Stage, values: Values) -> Game:
        size = 8 * (len(values.width) + 2) * len(stage.types) * values.table.shape[1]
        self.budget.reserve(self.queued_bytes + self.cached_bytes + size, "the next Bayesian game")
        self.budget.spend(len(stage.case) * values.table.shape[1])
        return game_of(stage.occupancy, values)

    def _bounded(self, parent: Node, rule: Ints, decided: int) -> Node:
        stage = parent.stage
        self.budget.spend(BOUND_WORK + PAYOFF_WORK * stage.game.payoff.size)
        onward, counted_on = rule_bound(stage.game, rule)
        bound = min(parent.bound, stage.total(onward))
        return Node(bound, stage, rule, decided, counted_on, stage.version)
