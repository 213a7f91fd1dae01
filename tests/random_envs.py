"""Random envs of each kind, and plain loops that say what a team earns in them.

Nothing here uses the package. An env makes all its random choices through `draw`. A script, which
is a list of such choices, can stand in for them, and all scripts give an exact expectation.
"""

from functools import cache

import gymnasium
import numpy as np
from gymnasium import spaces
from pettingzoo import AECEnv, ParallelEnv

TEAM = ("ann", "bo")
PLACES = 3
ACTIONS = 2


class Rules:
    """Random tables over places and moods. If `random`, rewards also have noise of mean 0."""

    def __init__(self, seed, random):
        rng, shape = np.random.default_rng(seed), (PLACES, 2, ACTIONS, ACTIONS)
        self.random, self.outcomes = random, 2 if random else 1
        self.starts = rng.integers(PLACES, size=self.outcomes)
        self.chances = rng.dirichlet([1] * self.outcomes, size=shape)
        self.places = rng.integers(PLACES, size=(*shape, self.outcomes))
        self.moods = rng.integers(2, size=shape)
        self.rewards = rng.integers(-5, 6, size=(*shape, self.outcomes, len(TEAM))).astype(float)
        self.ends = rng.random((*shape, self.outcomes)) < 0.1
        self.views = rng.integers(2, size=(PLACES, len(TEAM)))
        self.movers = rng.integers(len(TEAM), size=PLACES)


rules_of = cache(Rules)


class OutOfScript(Exception):
    """The script has run out. The argument has the probabilities of the draw that it lacks."""


class Game:
    """The dynamics that all kinds of env share. With `forgetful`, state() leaves out the mood."""

    script = None

    def __init__(self, seed, random, forgetful=False):
        self.key, self.forgetful = (seed, random), forgetful

    @property
    def rules(self):
        return rules_of(*self.key)

    def state(self):
        return self.place if self.forgetful else (self.place, self.mood)

    def view(self, agent):
        return int(self.rules.views[self.place, TEAM.index(agent)])

    def draw(self, chances):
        if len(chances) == 1:
            return 0
        if self.script is None:
            return int(self.rng.random() >= chances[0])
        if not self.script:
            raise OutOfScript(chances)
        return self.script.pop(0)

    def begin(self, seed):
        if seed is not None or not hasattr(self, "rng"):
            self.rng = np.random.default_rng(seed)
        outcomes = self.rules.outcomes
        self.place, self.mood = int(self.rules.starts[self.draw([1 / outcomes] * outcomes)]), 0

    def move(self, ann, bo):
        """Returns each agent's reward, and whether the episode is over."""
        rules, row = self.rules, (self.place, self.mood, ann, bo)
        outcome = (*row, self.draw(rules.chances[row]))
        self.place, self.mood = int(rules.places[outcome]), int(rules.moods[row])
        noise = self.rng.normal(0, 2) if rules.random and self.script is None else 0
        return (rules.rewards[outcome] + noise).tolist(), bool(rules.ends[outcome])


class Parallel(Game, ParallelEnv):
    possible_agents = TEAM

    def action_space(self, agent):
        return spaces.Discrete(ACTIONS)

    def reset(self, seed=None, options=None):
        self.begin(seed)
        self.agents = [*TEAM]
        return {agent: self.view(agent) for agent in TEAM}, {}

    def step(self, actions):
        rewards, over = self.move(actions["ann"], actions["bo"])
        self.agents = [] if over else self.agents
        seen, ends = {agent: self.view(agent) for agent in TEAM}, dict.fromkeys(TEAM, over)
        return seen, dict(zip(TEAM, rewards, strict=True)), ends, dict.fromkeys(TEAM, False), {}

    def episode(self, choose, horizon):
        seen, total = self.reset()[0], 0
        for _ in range(horizon):
            if self.agents:
                seen, rewards, *_ = self.step({agent: choose(agent, seen[agent]) for agent in TEAM})
                total += sum(rewards.values()) / len(TEAM)
        return total


class Joint(Game, gymnasium.Env):
    action_space = spaces.Tuple([spaces.Discrete(ACTIONS)] * len(TEAM))

    def reset(self, seed=None, options=None):
        self.begin(seed)
        return tuple(map(self.view, TEAM)), {}

    def step(self, actions):
        rewards, over = self.move(*actions)
        return tuple(map(self.view, TEAM)), rewards[0], over, False, {}

    def episode(self, choose, horizon):
        seen, total, over = self.reset()[0], 0, False
        for _ in range(horizon):
            if not over:
                seen, reward, over, *_ = self.step([*map(choose, TEAM, seen)])
                total += reward
        return total


class Turns(Game, AECEnv):
    """An AEC env whose place says who moves, so an agent cannot tell how long it has waited.

    It leaves `rewards` empty, pays Bo on Ann's dead step, and ends after `moves`.
    """

    possible_agents, moves = TEAM, 4

    def action_space(self, agent):
        return spaces.Discrete(ACTIONS)

    def state(self):
        return super().state(), self.moved

    def observe(self, agent):
        return self.view(agent)

    def reset(self, seed=None, options=None):
        self.begin(seed)
        self.agents, self.moved, self.rewards = [*TEAM], 0, {}
        self._cumulative_rewards, self.infos = dict.fromkeys(TEAM, 0), {agent: {} for agent in TEAM}
        self.terminations, self.truncations = dict.fromkeys(TEAM, False), dict.fromkeys(TEAM, False)
        self.agent_selection = TEAM[self.rules.movers[self.place]]

    def step(self, action):
        agent = self.agent_selection
        self._cumulative_rewards[agent] = 0
        if self.terminations[agent]:
            self.agents.remove(agent)
            self._cumulative_rewards["bo"] += 3 * self.place
            self.agent_selection = "bo"
            return
        rewards, over = self.move(action, action)
        self.moved += 1
        for name, reward in zip(TEAM, rewards, strict=True):
            self._cumulative_rewards[name] += reward
        self.terminations = dict.fromkeys(TEAM, over or self.moved == self.moves)
        self.agent_selection = "ann" if self.terminations["ann"] else self.next_mover()

    def next_mover(self):
        return TEAM[self.rules.movers[self.place]]

    def episode(self, choose, horizon):
        self.reset()
        total = 0
        for agent in self.agent_iter():
            seen, reward, terminated, *_ = self.last()
            total += reward / len(TEAM)
            self.step(None if terminated else choose(agent, seen))
        return total


class Rounds(Turns):
    """An AEC env in which both choose, and then the game moves."""

    metadata = {"is_parallelizable": True}  # noqa: RUF012

    def reset(self, seed=None, options=None):
        super().reset(seed)
        self.agent_selection, self.first = "ann", None

    def step(self, action):
        if self.agent_selection == "ann" and not self.terminations["ann"]:
            self._cumulative_rewards["ann"], self.first, self.agent_selection = 0, action, "bo"
        else:
            super().step(action)

    def move(self, ann, bo):
        first, self.first = self.first, None
        return super().move(first, bo)

    def next_mover(self):
        return "ann"


def expectation(run, script=()):
    """Return the expectation of `run(script)` over all scripts."""
    try:
        return run([*script])
    except OutOfScript as lack:
        (chances,) = lack.args
    return sum(
        chance * expectation(run, (*script, choice))
        for choice, chance in enumerate(chances)
        if chance
    )


def maximum(run, script=()):
    """Return the greatest `run(script)` over all scripts."""
    try:
        return run([*script])
    except OutOfScript as lack:
        return max(maximum(run, (*script, choice)) for choice in range(len(lack.args[0])))


def value_of(env, horizon, new_team):
    """Return a team's exact value.

    `new_team()` gives each agent a function from its observation to its action probabilities.
    """

    def run(script):
        env.script, team = script, new_team()
        return env.episode(lambda agent, seen: scripted(env, team[agent](seen)), horizon)

    return expectation(run)


def best_value(env, horizon):
    """Return the optimum of an env in which nothing is random, so a team needs no observations."""

    def run(script):
        env.script = script
        return env.episode(lambda agent, seen: env.draw([0.5] * ACTIONS), horizon)

    return maximum(run)


def scripted(env, chances):
    return int(np.argmax(chances)) if max(chances) == 1 else env.draw(chances)
