"""Small envs, written in the many ways that users write them."""

import os
import random
import threading

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.utils import EzPickle
from pettingzoo import AECEnv, ParallelEnv


class Doors(ParallelEnv, EzPickle):
    """A scout sees the side of a prize and points. A walker then picks a door, for 1 or 0.

    The scout sees rightly with probability `accuracy`, so that is what the best team earns.
    """

    possible_agents = ("scout", "walker")

    def __init__(self, accuracy=0.8):
        EzPickle.__init__(self, accuracy)
        self.accuracy, self.lock = accuracy, threading.Lock()

    def action_space(self, agent):
        return spaces.Discrete(3, start=1)

    def draw(self):
        return self.rng.random()

    def state(self):
        return np.array([self.side, self.time])

    def reset(self, seed=None, options=None):
        self.rng = (
            np.random.default_rng(seed)
            if seed is not None or not hasattr(self, "rng")
            else self.rng
        )
        self.agents, self.time, self.side = [*self.possible_agents], 0, int(self.rng.integers(2))
        return self.observe(0, 0), {}

    def observe(self, hint, sign):
        mask = np.array([self.time == 0, self.time > 0, self.time > 0], np.int8)
        views = (
            {"observation": np.float32([signal / 10]), "action_mask": mask}
            for signal in (hint, sign)
        )
        return dict(zip(self.possible_agents, views, strict=True))

    def advance(self):
        self.time += 1

    def step(self, actions):
        assert all((action == 1) == (self.time == 0) for action in actions.values())
        self.advance()
        hint = self.time == 1 and 1 + (self.side == (self.draw() < self.accuracy))
        won, over = self.time == 3 and actions["walker"] == 2 + self.side, self.time == 3
        self.agents = [] if over else self.agents
        by_agent = [
            dict.fromkeys(self.possible_agents, result) for result in (float(won), over, False, {})
        ]
        return self.observe(hint, actions["scout"]), *by_agent


class WithGlobalNoise(Doors):
    def draw(self):
        return random.random() if self.side else np.random.random()  # noqa: NPY002


class WithHiddenNoise(Doors):
    def draw(self):
        return os.urandom(1)[0] / 256


class WithClosure(Doors):
    """Doors that advance through a closure, so a deep copy would move the original's clock."""

    def __init__(self):
        super().__init__()
        self.advance = lambda: Doors.advance(self)


class WithViews(Doors):
    """Doors that advance through an array view, which a deep copy would cut from its base."""

    def reset(self, seed=None, options=None):
        self.clock = np.zeros(2, int)
        self.hand = self.clock[:1]
        return super().reset(seed)

    def advance(self):
        self.hand += 1
        self.time = int(self.clock[0])


class WithSharedState(Doors):
    """Doors whose clock belongs to the class, so that no copy is faithful."""

    def reset(self, seed=None, options=None):
        type(self).clock = 0
        return super().reset(seed)

    def advance(self):
        self.time = type(self).clock = self.clock + 1


class WithCoroutine(WithHiddenNoise):
    """Doors that can be neither copied nor seeded."""

    def reset(self, seed=None, options=None):
        self.clock = (time for time in range(1, 9))
        return super().reset(seed)

    def advance(self):
        self.time = next(self.clock)


class WithMemory(Doors):
    """Doors whose reset depends on the episode before."""

    side = 0

    def reset(self, seed=None, options=None):
        before, first = self.side, super().reset(seed)
        self.side ^= before
        return first


class Corridor(gymnasium.Env):
    """Two agents must both push, `length` times. Nothing is random, unless it can `slip`."""

    action_space = spaces.Tuple([spaces.Discrete(2), spaces.MultiDiscrete([2, 2])])

    def __init__(self, length=3, slip=0.0, limit=100):
        self.length, self.slip, self.limit = length, slip, limit

    def state(self):
        return self.place

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.place = self.time = 0
        return self.observe(), {}

    def observe(self):
        return np.array([self.place, 7]), "blind"

    def step(self, actions):
        slips = self.slip and self.np_random.random() < self.slip
        self.place += bool(actions[0] == 1 and actions[1].tolist() == [1, 0] and not slips)
        self.time, won = self.time + 1, self.place == self.length
        return self.observe(), [3.0 * won - 0.1, 1.0 * won - 0.1], won, self.time >= self.limit, {}


class Relay(AECEnv):
    """Agent 7 sees a card, and may take a second move. Agent 9 is blind, and guesses the card.

    Only how long agent 9 has waited could give the card away.
    """

    possible_agents = (7, 9)

    def action_space(self, agent):
        return spaces.Discrete(2)

    def state(self):
        return self.card, self.phase

    def observe(self, agent):
        return (self.card, self.phase) if agent == 7 else "guess"

    def reset(self, seed=None, options=None):
        self.agents, self.agent_selection, self.phase = [7, 9], 7, "first"
        self.card = random.randrange(2)
        self.rewards = dict.fromkeys(self.agents, 0)
        self._cumulative_rewards = dict.fromkeys(self.agents, 0)
        self.terminations = dict.fromkeys(self.agents, False)
        self.truncations = dict.fromkeys(self.agents, False)
        self.infos = {agent: {} for agent in self.agents}

    def step(self, action):
        if self.terminations[self.agent_selection]:
            return self._was_dead_step(action)
        self.rewards = dict.fromkeys(
            self.agents, float(self.phase == "guess" and action == self.card)
        )
        self.terminations = dict.fromkeys(self.agents, self.phase == "guess")
        self.phase = "again" if self.phase == "first" and action else "guess"
        self.agent_selection = 7 if self.phase == "again" else 9
        self.infos[7] = {"action_mask": np.array([1, 0], np.int8)}
        self._accumulate_rewards()
