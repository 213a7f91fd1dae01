"""A deterministic controller as a machine. Its memory is hidden, so each history is replayed."""

import numpy as np

from decpomdp.core.arrays import Ints
from decpomdp.envs.encoding import Encoding, Window
from decpomdp.envs.interfaces.episode import checked_action
from decpomdp.planners.values.agents import Machine, Minds, NoExactValue, Unrepeatable
from decpomdp.policies.controller import Controller

MOST_CALLS = 1_000_000  # of act, for one agent


class Replayed(Machine):
    """A mind's memory is its history: symbols, the actions taken, and those that it chose."""

    def __init__(
        self, controller: Controller, agent: int, encoding: Encoding, effort: float
    ) -> None:
        self.controller, self.agent, self.encoding = controller, agent, encoding
        self.name, self.actions = encoding.names.agents[agent], encoding.names.action_counts[agent]
        self.heeds_actions, self.most_calls = encoding.own_actions, MOST_CALLS * effort

    def begin(self, symbols: Ints) -> Minds:
        self._calls_left = self.most_calls
        nothing = np.zeros((len(symbols), 0), np.int64)
        return self._minds(symbols[:, None], nothing, nothing)

    def advance(self, step: int, minds: Minds, actions: Ints, seen: Ints) -> Minds:
        symbols, taken, chosen = minds.memory
        taken = np.column_stack([taken, actions])
        return self._minds(np.column_stack([symbols, seen]), taken, chosen)

    def _minds(self, symbols: Ints, taken: Ints, chosen: Ints) -> Minds:
        self._calls_left -= symbols.size
        if self._calls_left < 0:
            raise NoExactValue(
                f"the controller of {self.name} has too many histories to replay each one: "
                f"{len(symbols):,} after {taken.shape[1]} steps. As a FiniteMemory or a Recurrent "
                "it would be run in batches; or raise effort"
            )
        latest = [*map(self._replay, symbols.tolist(), taken.tolist(), chosen.tolist())]
        memory = (symbols, taken, np.column_stack([chosen, latest]))
        return Minds(np.eye(self.actions)[latest], memory)

    def _replay(self, symbols: list[int], taken: list[int], chosen: list[int]) -> int:
        window, one_hot = Window(self.encoding, self.agent), self.encoding.one_hot
        window.begin(symbols[0])
        self.controller.reset()
        for step, seen in enumerate(symbols):
            if step and one_hot:
                window.push(taken[step - 1], seen)
            given = self.controller.act(window.vectors()[0] if one_hot else np.int64(seen))
            action = checked_action(self.name, given, self.actions)
            if step < len(chosen) and action != chosen[step]:
                raise Unrepeatable(
                    f"the policy of {self.name} is not deterministic, or keeps memory that "
                    "no reset() clears: it chose two different actions after one history"
                )
        return action
