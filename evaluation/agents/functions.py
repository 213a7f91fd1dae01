"""A BatchPolicy, such as a network, as an Agent and as a controller."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.encoding import NO_ACTION, Encoding, Window, latest_symbol
from decpomdp.envs.models.model import Model
from decpomdp.evaluation.agents.declared import BatchPolicy
from decpomdp.planners.values.agents import Agent, AgentStates, Memory, Unrepeatable
from decpomdp.policies.controller import Controller
from decpomdp.policies.policy_file import SUM_TOLERANCE

NUMBERS_PER_CALL = 1_000_000  # in a batch's vectors and memories; more would leave the cache
REPEATED_ROWS = 24  # at each step, so many rows are run twice to check that they repeat
REPEAT_TOLERANCE = 1e-4  # between two such answers: float32 sums depend on the size of the batch
ROUNDING_ERRORS = 16  # a network's probabilities may be off by so many times its precision


@dataclass
class AnswerTraits:
    """What a policy's answers have shown so far. An agent shares this with its copies."""

    made_greedy: bool = False  # whether its likeliest action took the subject of probabilities
    precision: float = 0.0  # of the coarsest numbers that it has given, unless they are float64


class FunctionAgent(Agent):
    """A state's memory is the part of the window that the next step needs, then the policy's."""

    def __init__(
        self,
        policy: BatchPolicy,
        model: Model,
        agent: int,
        horizon: float,
        greedy: bool,
        native: bool = False,
    ) -> None:
        self.policy, self.model, self.agent = policy, model, agent
        self.greedy = greedy
        self.masks = model.masks[agent] if policy.masked and model.masks else None
        self.encoding = Encoding(
            model.spaces, horizon, "one_hot", policy.history, policy.own_actions
        )
        self.action_count = len(model.actions[agent])
        self.observation_count = len(model.observations[agent])
        self.recurrent = bool(policy.memory)
        self.history = None if policy.memory else policy.history
        self.native = native
        self.heeds_actions = policy.own_actions
        self.name = model.agents[agent]
        memory_size = sum(part.size for part in policy.memory)
        self.state_size = self.action_count + 2 * policy.history + memory_size
        self._batch_size = NUMBERS_PER_CALL // (self.encoding.features(agent) + self.state_size) + 1
        self.repeatable = True
        self._checked_steps = set[int]()
        self.traits = AnswerTraits()
        self._is_playing = False

    @property
    def draws(self) -> bool:
        return self.policy.sampler is not None and not self.greedy

    @property
    def made_greedy(self) -> bool:
        return self.traits.made_greedy

    @property
    def precision(self) -> float:
        return 0.0 if self.greedy else self.traits.precision

    def controller(self, rng: np.random.Generator) -> Controller:
        return FunctionController(self, rng)

    def player(self, rng: np.random.Generator | None) -> "FunctionAgent":
        """A copy for episodes, which skips the check that answers repeat. `rng` lets it draw."""
        player = copy.copy(self)
        player._is_playing = True
        if rng and self.policy.sampler and self.draws:
            player.policy = self.policy._replace(apply=self.policy.sampler(rng))
        return player

    def begin(self, symbols: Ints) -> AgentStates:
        window = Window(self.encoding, self.agent, len(symbols))
        window.begin(symbols)
        return self._states(0, window.seen, window.done, self.first_memory(len(symbols)))

    def advance(
        self, step: int, states: AgentStates, actions: Ints, observations: Ints
    ) -> AgentStates:
        symbols, past_actions, *memory = states.memory
        latest = actions if self.heeds_actions else np.full(len(observations), NO_ACTION)
        past_actions = np.column_stack([latest, past_actions])
        return self._states(
            step, np.column_stack([observations, symbols]), past_actions, tuple(memory)
        )

    def check(self) -> None:
        if not self.repeatable:
            raise Unrepeatable(
                f"the policy of {self.name} gave two answers for one history. It must not draw at "
                "random, keep anything outside its memory, or mix the rows of a batch; put a "
                "network in eval mode"
            )

    def first_memory(self, rows: int) -> Memory:
        return tuple(part[None].repeat(rows, axis=0) for part in self.policy.memory)

    def probabilities(
        self, step: int, symbols: Ints, actions: Ints, memory: Memory = ()
    ) -> tuple[Floats, Memory]:
        """Checked action probabilities and the policy's next memory, for each row's window."""
        size = self._batch_size
        batches = [slice(begin, begin + size) for begin in range(0, len(symbols), size)]
        answers = [
            self._call(step, symbols[rows], actions[rows], tuple(part[rows] for part in memory))
            for rows in batches
        ]
        table = np.concatenate([batch_table for batch_table, _ in answers])
        after = tuple(map(np.concatenate, zip(*(parts for _, parts in answers), strict=True)))
        if not self._is_playing and step not in self._checked_steps:
            self._checked_steps.add(step)
            self.repeatable &= self._repeats(step, (symbols, actions, *memory), (table, *after))
            self.check()
        if self.masks is not None:
            table = (table + np.finfo(float).tiny) * self.masks[symbols[:, 0]]
            table /= table.sum(axis=1, keepdims=True)
        if self.greedy:
            self.traits.made_greedy |= bool((table.max(axis=1) < 1 - REPEAT_TOLERANCE).any())
            table = np.eye(self.action_count)[table.argmax(axis=1)]
        return table, after

    def _repeats(self, step: int, inputs: Memory, outputs: Memory) -> bool:
        """Whether some rows give the same outputs again: in reverse order, and one row alone."""
        sample = np.linspace(len(inputs[0]) - 1, 0, REPEATED_ROWS).round().astype(int)
        for rows in (sample, sample[:1]):
            symbols, actions, *memory = (part[rows] for part in inputs)
            table, after = self._call(step, symbols, actions, tuple(memory))
            if not all(
                np.allclose(first[rows], again, REPEAT_TOLERANCE, REPEAT_TOLERANCE, equal_nan=True)
                for first, again in zip(outputs, (table, *after), strict=True)
            ):
                return False
        return True

    def _states(self, step: int, symbols: Ints, actions: Ints, memory: Memory) -> AgentStates:
        table, memory = self.probabilities(step, symbols, actions, memory)
        is_last = step + 1 == self.encoding.horizon
        return AgentStates(table, () if is_last else (symbols[:, :-1], actions[:, :-1], *memory))

    def _call(
        self, step: int, symbols: Ints, actions: Ints, memory: Memory
    ) -> tuple[Floats, Memory]:
        # Copies go in and out, since a policy may write into its argument or reuse a buffer.
        given, after = self.policy.apply(step, symbols, actions, tuple(map(np.copy, memory)))
        subject = f"the policy of {self.name} at step {step}"
        table = self._checked_table(given, len(symbols), subject)
        after = _checked_memory(memory, after, subject)
        for numbers in (np.asarray(given[:1]), *after):
            if numbers.dtype.kind == "f" and numbers.itemsize < 8:
                precision = float(np.finfo(numbers.dtype).eps)
                self.traits.precision = max(self.traits.precision, precision)
        return table, after

    def _checked_table(self, given: Any, rows: int, subject: str) -> Floats:
        try:
            table = np.asarray(given, dtype=np.float64)
        except (TypeError, ValueError, RuntimeError):  # the last from a tensor with gradients
            table = np.zeros(0)
        if table.shape != (rows, self.action_count):
            raise DecPomdpError(
                f"{subject} must give {self.action_count} probabilities for each observation, "
                f"not {given!r:.80}"
            )
        sums = table.sum(axis=1, keepdims=True)
        faulty = ~((table >= 0).all(axis=1) & (np.abs(sums[:, 0] - 1) < SUM_TOLERANCE))
        if faulty.any():
            raise DecPomdpError(
                f"{subject} gave {table[faulty][0].tolist()}, which is no distribution"
            )
        return np.asarray(table / sums)


def _checked_memory(memory: Memory, given: Any, subject: str) -> Memory:
    try:
        arrays = tuple(np.asarray(part).copy() for part in given)
    except (TypeError, ValueError, RuntimeError):
        arrays = ()
    wanted, shapes = [part.shape for part in memory], [part.shape for part in arrays]
    if wanted != shapes or any(part.dtype.kind not in "biuf" for part in arrays):
        raise DecPomdpError(
            f"{subject} must return its memory as NumPy arrays of numbers, in the shapes that it "
            f"was given: {wanted}, not {shapes or given!r:.80}"
        )
    return arrays


class FunctionController:
    """Draws a FunctionAgent's actions. It keeps its own window, so it works under any encoding."""

    def __init__(self, agent: FunctionAgent, rng: np.random.Generator) -> None:
        self.player = agent.player(rng)
        self.rng = rng
        self.reset()

    def reset(self) -> None:
        self.window = Window(self.player.encoding, self.player.agent)
        self.action = NO_ACTION
        self.memory = self.player.first_memory(1)

    def act(self, observation: Any) -> int:
        window = self.window
        if self.action >= 0:
            window.push(self.action, latest_symbol(observation, self.player.observation_count))
        elif self.player.model.has_first_observations:
            window.begin(latest_symbol(observation, self.player.observation_count))
        step = window.step.item()
        (row,), self.memory = self.player.probabilities(step, window.seen, window.done, self.memory)
        self.action = int(row[:-1].cumsum().searchsorted(self.rng.random(), side="right"))
        return self.action
