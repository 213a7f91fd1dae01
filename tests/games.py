"""Random rules with first observations, terminal states and masks, and a brute force on them."""

import itertools
from functools import cache

import numpy as np

import decpomdp


class Game:
    """An observation is a state's mask with a noisy bit. Some seeds lack one of the three parts."""

    def __init__(self, seed, actions=(3, 2)):
        self.seed, self.actions, rng = seed, actions, np.random.default_rng(seed)
        self.discount, self.team = (1.0, 0.9, 0.5)[seed % 3], range(len(actions))
        self.sees_first, self.can_end, masked = (seed % 5 != rest for rest in (1, 2, 3))
        self.start = dict(enumerate(rng.dirichlet(np.ones(3)).tolist()))
        self.masks = []
        for count in actions:
            kinds = [tuple(sorted(rng.permutation(count)[:size].tolist())) for size in (2, 1)]
            kinds = kinds if masked else [tuple(range(count))] * 2
            self.masks.append(
                [kinds[rng.integers(2) * (self.sees_first or state > 2)] for state in range(6)]
            )
        self.model = decpomdp.Model.from_rules(
            self.start,
            self.outcomes,
            actions=actions,
            first_observations=self.first if self.sees_first else None,
            terminal=self.terminal,
            legal=self.legal,
            discount=self.discount,
        )

    def terminal(self, state):
        return self.can_end and state >= 4

    def legal(self, state, agent):
        assert not self.terminal(state)
        return self.masks[agent][state]

    def views(self, state, rng):
        bit, chance = rng.integers(2, size=2).tolist(), rng.uniform(0.2, 0.8)
        seen = [
            tuple((self.masks[agent][state], bit[view] * (agent == 0)) for agent in self.team)
            for view in (0, 1)
        ]
        return {seen[0]: 1.0} if seen[0] == seen[1] else {seen[0]: chance, seen[1]: 1 - chance}

    def first(self, state):
        return self.views(state, np.random.default_rng([self.seed, state]))

    def outcomes(self, state, actions):
        assert all(action in self.legal(state, agent) for agent, action in enumerate(actions))
        rng = np.random.default_rng([self.seed, state, *actions])
        return [
            (arrival, seen, chance * share, rng.normal(-(self.seed % 2), 2))
            for arrival, chance in zip(rng.permutation(6).tolist(), (0.7, 0.3), strict=False)
            for seen, share in self.views(arrival, rng).items()
        ]

    def beginnings(self):
        for state, chance in self.start.items():
            blank = {(None,) * len(self.actions): 1.0}
            for seen, share in (self.first(state) if self.sees_first else blank).items():
                yield state, tuple((symbol,) for symbol in seen), chance * share

    def value(self, choose, horizon):
        """`choose(agent, history, allowed)` gives the actions that it mixes evenly."""
        outcomes = cache(self.outcomes)

        def onward(state, histories):
            if self.terminal(state) or len(histories[0]) > horizon:
                return 0.0
            choices = [choose(i, histories[i], self.legal(state, i)) for i in self.team]
            joints = list(itertools.product(*choices))
            return sum(
                chance * (reward + self.discount * onward(arrival, _extended(histories, seen)))
                for joint in joints
                for arrival, seen, chance, reward in outcomes(state, joint)
            ) / len(joints)

        return sum(chance * onward(state, seen) for state, seen, chance in self.beginnings())

    def value_of(self, policy):
        controllers = [*policy.controllers(self.model, native=True).values()]

        def choose(agent, history, allowed):
            controllers[agent].reset()
            return [controllers[agent].act(seen) for seen in history][-1:]

        return self.value(choose, policy.horizon)

    def optimum(self, horizon):
        """By every decision rule for every step, over the histories that can occur."""
        outcomes = cache(self.outcomes)

        def best(cases, steps):
            cases = [case for case in cases if not self.terminal(case[0])]
            if not (steps and cases):
                return 0.0
            types = {
                (agent, seen[agent]): self.legal(state, agent)
                for state, seen, _ in cases
                for agent in self.team
            }
            found = -np.inf
            for actions in itertools.product(*types.values()):
                rule, total, following = dict(zip(types, actions, strict=True)), 0.0, []
                for state, seen, mass in cases:
                    for arrival, new, chance, reward in outcomes(
                        state, tuple(map(rule.get, enumerate(seen)))
                    ):
                        total += mass * chance * reward
                        following.append((arrival, _extended(seen, new), mass * chance))
                found = max(found, total + self.discount * best(following, steps - 1))
            return found

        return best(list(self.beginnings()), horizon)


def _extended(histories, seen):
    return tuple((*history, symbol) for history, symbol in zip(histories, seen, strict=True))


game = cache(Game)
