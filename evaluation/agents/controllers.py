"""A controller or a plain callable as an Agent. Its memory is hidden, so we replay histories."""

import numpy as np

from decpomdp.core.arrays import Ints
from decpomdp.envs.encoding import Encoding, Window
from decpomdp.envs.interfaces.episode import checked_action
from decpomdp.planners.values.agents import Agent, AgentStates, NoExactValue, Unrepeatable
from decpomdp.policies.controller import Controller
from decpomdp.policies.native import IndexController

MOST_CALLS = 1_000_000  # of act, for one agent


class ControllerAgent(Agent):
    """A mind's memory is its history: symbols, the actions taken, and those that it chose."""

    batched = False

    def __init__(
        self,
        controller: Controller,
        agent: int,
        encoding: Encoding,
        effort: float,
        deterministic: bool,
    ) -> None:
        self._controller, self.agent, self.encoding = controller, agent, encoding
        self.deterministic = deterministic
        self.native = isinstance(controller, IndexController)
        self.name, self.actions = encoding.names.agents[agent], encoding.names.action_counts[agent]
        self.heeds_actions, self.most_calls = encoding.own_actions, MOST_CALLS * effort

    def controller(self, rng: np.random.Generator) -> Controller:
        return self._controller

    def check(self) -> None:
        if not self.deterministic:
            raise NoExactValue(
                f"the policy of {self.name} may draw at random. If it does not, pass "
                "deterministic=True; if it does, give its probabilities as a FiniteMemory or "
                "a Recurrent"
            )

    def begin(self, symbols: Ints) -> AgentStates:
        self._calls_left = self.most_calls
        nothing = np.zeros((len(symbols), 0), np.int64)
        return self._minds(symbols[:, None], nothing, nothing)

    def advance(self, step: int, minds: AgentStates, actions: Ints, seen: Ints) -> AgentStates:
        symbols, taken, chosen = minds.memory
        taken = np.column_stack([taken, actions])
        return self._minds(np.column_stack([symbols, seen]), taken, chosen)

    def _minds(self, symbols: Ints, taken: Ints, chosen: Ints) -> AgentStates:
        self._calls_left -= symbols.size
        if self._calls_left < 0:
            raise NoExactValue(
                f"the controller of {self.name} has too many histories to replay each one: "
                f"{len(symbols):,} after {taken.shape[1]} steps. As a FiniteMemory or a Recurrent "
                "it would be run in batches; or raise effort"
            )
        latest = [*map(self._replay, symbols.tolist(), taken.tolist(), chosen.tolist())]
        memory = (symbols, taken, np.column_stack([chosen, latest]))
        return AgentStates(np.eye(self.actions)[latest], memory)

    def _replay(self, symbols: list[int], taken: list[int], chosen: list[int]) -> int:
        window, one_hot = Window(self.encoding, self.agent), self.encoding.one_hot
        window.begin(symbols[0])
        self._controller.reset()
        for step, seen in enumerate(symbols):
            if step and one_hot:
                window.push(taken[step - 1], seen)
            given = self._controller.act(window.vectors()[0] if one_hot else np.int64(seen))
            action = checked_action(self.name, given, self.actions)
            if step < len(chosen) and action != chosen[step]:
                raise Unrepeatable(
                    f"the policy of {self.name} is not deterministic, or keeps memory that "
                    "no reset() clears: it chose two different actions after one history"
                )
        return action
