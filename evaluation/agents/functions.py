"""A function of batches, such as a network, as an Agent and as a controller."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.encoding import Encoding, Window, latest_symbol
from decpomdp.envs.models.model import Model
from decpomdp.evaluation.agents.declared import Rule
from decpomdp.planners.values.agents import Agent, AgentStates, Memory, Unrepeatable
from decpomdp.policies.controller import Controller
from decpomdp.policies.policy_file import SUM_TOLERANCE

BATCH_NUMBERS = 1_000_000  # in the vectors and memories of one call; more would leave the cache
TRIAL_ROWS = 24  # on which a rule must repeat itself, at each step
NOISE = 1e-4  # between two answers: float32 sums depend on the size of the batch
ROUNDINGS = 16  # by so many of its own precision, a network's probabilities may be off


@dataclass
class Observed:
    """What a rule's answers have shown so far."""

    made_greedy: bool = False  # whether its likeliest action took the place of probabilities
    precision: float = 0.0  # of the coarsest numbers that it has given, unless they are float64


class FunctionAgent(Agent):
    """A mind's memory is the window as far as the next step needs it, and then the rule's own."""

    def __init__(
        self,
        rule: Rule,
        model: Model,
        agent: int,
        horizon: float,
        greedy: bool,
        native: bool = False,
    ) -> None:
        self.rule, self.model, self.agent, self.greedy = rule, model, agent, greedy
        self.masks = model.masks[agent] if rule.masked and model.masks else None
        self.encoding = Encoding(model.spaces, horizon, "one_hot", rule.history, rule.own_actions)
        self.actions, self.observations = len(model.actions[agent]), len(model.observations[agent])
        self.recurrent = bool(rule.memory)
        self.history = None if rule.memory else rule.history
        self.native = native
        self.heeds_actions, self.name = rule.own_actions, model.agents[agent]
        self.state_size = self.actions + 2 * rule.history + sum(own.size for own in rule.memory)
        self._batch = BATCH_NUMBERS // (self.encoding.features(agent) + self.state_size) + 1
        self.repeatable, self._tried = True, set[int]()  # the steps
        self.observed, self._is_playing = Observed(), False

    @property
    def draws(self) -> bool:
        return self.rule.play is not None and not self.greedy

    @property
    def made_greedy(self) -> bool:
        return self.observed.made_greedy

    @property
    def precision(self) -> float:
        return 0.0 if self.greedy else self.observed.precision

    def controller(self, rng: np.random.Generator) -> Controller:
        return FunctionController(self, rng)

    def player(self, rng: np.random.Generator | None) -> "FunctionAgent":
        """For episodes, in which it need not repeat itself. Given `rng`, it draws if it can."""
        player = copy.copy(self)
        player._is_playing = True
        if rng and self.rule.play and self.draws:
            player.rule = self.rule._replace(apply=self.rule.play(rng))
        return player

    def begin(self, symbols: Ints) -> AgentStates:
        window = Window(self.encoding, self.agent, len(symbols))
        window.begin(symbols)
        return self._minds(0, window.seen, window.done, self.first_memory(len(symbols)))

    def advance(self, step: int, minds: AgentStates, actions: Ints, seen: Ints) -> AgentStates:
        earlier, done, *memory = minds.memory
        done = np.column_stack([actions if self.heeds_actions else np.full(len(seen), -1), done])
        return self._minds(step, np.column_stack([seen, earlier]), done, tuple(memory))

    def check(self) -> None:
        if not self.repeatable:
            raise Unrepeatable(
                f"the policy of {self.name} gave two answers for one history. It must not draw at "
                "random, keep anything outside its memory, or mix the rows of a batch; put a "
                "network in eval mode"
            )

    def first_memory(self, rows: int) -> Memory:
        return tuple(own[None].repeat(rows, axis=0) for own in self.rule.memory)

    def table(
        self, step: int, seen: Ints, done: Ints, memory: Memory = ()
    ) -> tuple[Floats, Memory]:
        """Checked action probabilities and the rule's next memory, for each row."""
        parts = [slice(begin, begin + self._batch) for begin in range(0, len(seen), self._batch)]
        answers = [
            self._answers(step, seen[rows], done[rows], tuple(own[rows] for own in memory))
            for rows in parts
        ]
        table = np.concatenate([own for own, _ in answers])
        after = tuple(map(np.concatenate, zip(*(own for _, own in answers), strict=True)))
        if not self._is_playing and step not in self._tried:
            self._tried.add(step)
            self.repeatable &= self._repeats(step, (seen, done, *memory), (table, *after))
            self.check()
        if self.masks is not None:
            table = (table + np.finfo(float).tiny) * self.masks[seen[:, 0]]
            table /= table.sum(axis=1, keepdims=True)
        if self.greedy:
            self.observed.made_greedy |= bool((table.max(axis=1) < 1 - NOISE).any())
            table = np.eye(self.actions)[table.argmax(axis=1)]
        return table, after

    def _repeats(self, step: int, given: Memory, answers: Memory) -> bool:
        """Rows are run again, in another order and other company, and one of them alone."""
        some = np.linspace(len(given[0]) - 1, 0, TRIAL_ROWS).round().astype(int)
        for rows in (some, some[:1]):
            seen, done, *memory = (own[rows] for own in given)
            table, after = self._answers(step, seen, done, tuple(memory))
            pairs = zip(answers, (table, *after), strict=True)
            if not all(np.allclose(one[rows], other, NOISE, NOISE, True) for one, other in pairs):
                return False
        return True

    def _minds(self, step: int, seen: Ints, done: Ints, memory: Memory) -> AgentStates:
        table, memory = self.table(step, seen, done, memory)
        last = step + 1 == self.encoding.horizon
        return AgentStates(table, () if last else (seen[:, :-1], done[:, :-1], *memory))

    def _answers(self, step: int, seen: Ints, done: Ints, memory: Memory) -> tuple[Floats, Memory]:
        """Copies go in and out, since a rule may write into its argument or reuse a buffer."""
        given, after = self.rule.apply(step, seen, done, tuple(map(np.copy, memory)))
        place = f"the policy of {self.name} at step {step}"
        table, after = self._checked(given, len(seen), place), _like(memory, after, place)
        for numbers in (np.asarray(given[:1]), *after):
            if numbers.dtype.kind == "f" and numbers.itemsize < 8:
                self.observed.precision = max(
                    self.observed.precision, float(np.finfo(numbers.dtype).eps)
                )
        return table, after

    def _checked(self, given: Any, rows: int, place: str) -> Floats:
        try:
            table = np.asarray(given, dtype=np.float64)
        except (TypeError, ValueError, RuntimeError):  # the last from a tensor with gradients
            table = np.zeros(0)
        if table.shape != (rows, self.actions):
            raise DecPomdpError(
                f"{place} must give {self.actions} probabilities for each observation, "
                f"not {given!r:.80}"
            )
        sums = table.sum(axis=1, keepdims=True)
        faulty = ~((table >= 0).all(axis=1) & (np.abs(sums[:, 0] - 1) < SUM_TOLERANCE))
        if faulty.any():
            raise DecPomdpError(
                f"{place} gave {table[faulty][0].tolist()}, which is no distribution"
            )
        return np.asarray(table / sums)


def _like(memory: Memory, given: Any, place: str) -> Memory:
    try:
        arrays = tuple(np.asarray(own).copy() for own in given)
    except (TypeError, ValueError, RuntimeError):
        arrays = ()
    wanted, shapes = [own.shape for own in memory], [own.shape for own in arrays]
    if wanted != shapes or any(own.dtype.kind not in "biuf" for own in arrays):
        raise DecPomdpError(
            f"{place} must return its memory as NumPy arrays of numbers, in the shapes that it "
            f"was given: {wanted}, not {shapes or given!r:.80}"
        )
    return arrays


class FunctionController:
    """Draws a FunctionAgent's actions. It keeps its own window, so it works under any encoding."""

    def __init__(self, policy: FunctionAgent, rng: np.random.Generator) -> None:
        self.policy, self.rng = policy.player(rng), rng
        self.reset()

    def reset(self) -> None:
        self.window, self.action = Window(self.policy.encoding, self.policy.agent), -1
        self.memory = self.policy.first_memory(1)

    def act(self, observation: Any) -> int:
        window = self.window
        if self.action >= 0:
            window.push(self.action, latest_symbol(observation, self.policy.observations))
        elif self.policy.model.conditions.opening is not None:
            window.begin(latest_symbol(observation, self.policy.observations))
        step = window.step.item()
        (chances,), self.memory = self.policy.table(step, window.seen, window.done, self.memory)
        self.action = int(chances[:-1].cumsum().searchsorted(self.rng.random(), side="right"))
        return self.action
