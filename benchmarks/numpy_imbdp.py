"""Algorithm 1 of the paper for two agents in vectorised NumPy, as a yardstick for the kernels."""

import itertools

import numpy as np


class NumpyImbdp:
    def __init__(self, model):
        joint = range(model.spaces.joint_actions)
        self.actions, self.observations = (
            model.spaces.action_counts,
            model.spaces.observation_counts,
        )
        self.moves = np.array([model.transition_matrix(action).toarray() for action in joint])
        sights = np.array([model.observation_matrix(action).toarray() for action in joint])
        self.sights = sights.reshape(len(joint), -1, *self.observations)
        self.rewards, self.start = model.expected_rewards, model.start

    def plan(self, horizon, max_trees=3, max_obs=3):
        """The value of one pass with the MDP's beliefs."""
        values = np.zeros((len(self.start), 1, 1))
        for beliefs, action in reversed(self._mdp_beliefs(horizon, max_trees)):
            chance = np.einsum("s,sij->ij", beliefs[0] @ self.moves[action], self.sights[action])
            searched = [np.argsort(-chance.sum(axis=1 - agent))[:max_obs] for agent in (0, 1)]
            trees = zip(
                *(self._best_pair(belief, values, searched) for belief in beliefs), strict=True
            )
            values = self._back_up(values, *(np.unique(rows, axis=0) for rows in trees))
        return (self.start @ values.reshape(len(values), -1)).max()

    def _mdp_beliefs(self, horizon, count):
        value, policies = np.zeros(len(self.start)), []
        for _ in range(horizon):
            by_action = self.rewards + self.moves @ value
            value = by_action.max(axis=0)
            policies.append(by_action.argmax(axis=0))
        belief, steps, states = self.start, [], np.eye(len(self.start))
        for policy in reversed(policies):
            steps.append(
                ([belief, *states[np.argsort(-belief)[: count - 1]]], policy[belief.argmax()])
            )
            belief = belief @ self.moves[policy, np.arange(len(belief))]
        return steps

    def _best_pair(self, belief, values, searched):
        """Each agent's tree as its action and its edges."""
        arrivals = (belief @ self.moves)[..., None, None] * self.sights
        payoff = np.tensordot(arrivals, values, axes=(1, 0))  # [action, o0, o1, tree0, tree1]
        partial = payoff[:, searched[0]][:, :, searched[1]]
        rules = np.array(list(itertools.product(range(values.shape[1]), repeat=len(searched[0]))))
        earns = partial.transpose(0, 1, 3, 2, 4)[:, np.arange(rules.shape[1]), rules].sum(axis=2)
        best, each = earns.max(axis=3).sum(axis=2).argmax(axis=1), np.arange(len(payoff))
        edges = [np.zeros((len(payoff), count), int) for count in self.observations]
        edges[0][:, searched[0]], edges[1][:, searched[1]] = (
            rules[best],
            earns[each, best].argmax(axis=2),
        )
        for agent in (0, 1, 0, 1):  # hill climbing
            facing = payoff.transpose((0, 2, 4, 1, 3) if agent == 0 else (0, 1, 3, 2, 4))
            earns = facing[each[:, None], np.arange(facing.shape[1]), edges[1 - agent]].sum(axis=1)
            edges[agent] = earns.argmax(axis=2)
        action = (self.rewards @ belief + earns.max(axis=2).sum(axis=1)).argmax()
        return [
            (root, *edges[agent][action])
            for agent, root in enumerate(divmod(action, self.actions[1]))
        ]

    def _back_up(self, values, first, second):
        action = first[:, :1] * self.actions[1] + second[:, 0]
        following = values[:, first[:, None, 1:, None], second[None, :, None, 1:]]
        onward = np.einsum("pqsij,spqij->pqs", self.sights[action], following)
        return (self.rewards[action] + (self.moves[action] @ onward[..., None])[..., 0]).transpose(
            2, 0, 1
        )
