"""A controller or a callable as an Agent. Its memory is hidden, so each history is replayed."""

import numpy as np

from decpomdp.core.arrays import Ints
from decpomdp.envs.encoding import Encoding, Window
from decpomdp.envs.interfaces.episode import checked_action
from decpomdp.planners.values.agents import Agent, AgentStates, NoExactValue, Unrepeatable
from decpomdp.policies.controller import Controller
from decpomdp.policies.native import IndexController

MOST_CALLS = 1_000_000  # of act, for one agent


class ControllerAgent(Agent):
    """A state's memory is a history: observations, actions taken, and actions that it chose."""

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
        self.name = encoding.names.agents[agent]
        self.action_count = encoding.names.action_counts[agent]
        self.heeds_actions = encoding.own_actions
        self.most_calls = MOST_CALLS * effort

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
        no_actions = np.zeros((len(symbols), 0), np.int64)
        return self._states_after(symbols[:, None], no_actions, no_actions)

    def advance(
        self, step: int, states: AgentStates, actions: Ints, observations: Ints
    ) -> AgentStates:
        earlier, taken, chosen = states.memory
        taken = np.column_stack([taken, actions])
        return self._states_after(np.column_stack([earlier, observations]), taken, chosen)

    def _states_after(self, observations: Ints, taken: Ints, chosen: Ints) -> AgentStates:
        self._calls_left -= observations.size
        if self._calls_left < 0:
            raise NoExactValue(
                f"the controller of {self.name} has too many histories to replay each one: "
                f"{len(observations):,} after {taken.shape[1]} steps. As a FiniteMemory or a "
                "Recurrent it would be run in batches; or raise effort"
            )
        latest = [*map(self._replay, observations.tolist(), taken.tolist(), chosen.tolist())]
        memory = (observations, taken, np.column_stack([chosen, latest]))
        return AgentStates(np.eye(self.action_count)[latest], memory)

    def _replay(self, observations: list[int], taken: list[int], chosen: list[int]) -> int:
        """The controller's action at the end of one history."""
        window = Window(self.encoding, self.agent)
        one_hot = self.encoding.one_hot
        window.begin(observations[0])
        self._controller.reset()
        for step, observation in enumerate(observations):
            if step and one_hot:
                window.push(taken[step - 1], observation)
            answer = self._controller.act(window.vectors()[0] if one_hot else np.int64(observation))
            action = checked_action(self.name, answer, self.action_count)
            if step < len(chosen) and action != chosen[step]:
                raise Unrepeatable(
                    f"the policy of {self.name} is not deterministic, or keeps memory that "
                    "no reset() clears: it chose two different actions after one history"
                )
        return action
