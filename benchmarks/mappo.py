"""MAPPO (Yu and others, 2022) with a recurrent actor, for a model without masks or ends.

All agents share the actor, which is told its agent, the step, and its latest action and
observation. The critic sees the state. Advantages and values are normalised.
"""

import time

import numpy as np
import torch
from torch import nn

HIDDEN_UNITS = 64
BATCH_AGENTS = 512  # in all the episodes of a batch
EPOCHS = 4
MINIBATCHES = 2
LEARNING_RATE = 2e-3  # it falls to 0 with the time, as does the next
ENTROPY_WEIGHT = 0.02
CLIP = 0.2
GAE_LAMBDA = 0.9
HIGHEST_DISCOUNT = 0.99
TEST_EPISODES = 10_000


class Actor(nn.Module):
    def __init__(self, spaces, horizon):
        super().__init__()
        actions = max(spaces.action_counts)
        sizes = len(spaces.agents), horizon, actions + 1, max(spaces.observation_counts) + 1
        self.inputs = nn.ModuleList(nn.Embedding(size, HIDDEN_UNITS) for size in sizes)
        self.memory = nn.GRU(HIDDEN_UNITS, HIDDEN_UNITS)
        self.head = nn.Linear(HIDDEN_UNITS, actions)
        nn.init.zeros_(self.head.weight)

    def forward(self, symbols, memory=None):
        """symbols[step, episode and agent, input] to a distribution over the actions."""
        features = sum(table(symbols[..., place]) for place, table in enumerate(self.inputs))
        output, memory = self.memory(torch.tanh(features / 2), memory)
        return torch.distributions.Categorical(
            logits=self.head(output), validate_args=False
        ), memory


@torch.no_grad()
def play(model, horizon, actor, episodes, rng, greedy=False):
    """Return the actor's inputs, its actions, their log probabilities, the states and rewards."""
    simulator, agents = model.simulator, len(model.agents)
    states, memory, steps = simulator.first_states(episodes, rng), None, []
    symbols = torch.zeros((1, episodes * agents, 4), dtype=torch.long)
    symbols[0, :, 0] = torch.arange(agents).repeat(episodes)
    for step in range(horizon):
        symbols[0, :, 1] = step
        policy, memory = actor(symbols, memory)
        actions = policy.mode if greedy else policy.sample()
        clock = np.tile(np.eye(horizon, dtype=np.float32)[step], (episodes, 1))
        seen_by_critic = torch.from_numpy(np.hstack([simulator.state_vectors(states), clock]))
        states, seen, rewards = simulator.step(
            states, actions.view(episodes, agents).T.numpy(), rng
        )
        paid = torch.from_numpy(rewards).float()
        steps.append(
            (symbols[0].clone(), actions[0], policy.log_prob(actions)[0], seen_by_critic, paid)
        )
        symbols[0, :, 2] = actions[0] + 1
        symbols[0, :, 3] = torch.from_numpy(np.ravel(seen, "F") + 1)
    return [*map(torch.stack, zip(*steps, strict=True))]


def train(model, horizon, seconds, seed=0):
    """Train on one thread. Returns the steps taken, and the mean return with its standard error.

    That is the better one of the stochastic and the greedy policy.
    """
    torch.manual_seed(seed)
    torch.set_num_threads(1)
    rng, agents = np.random.default_rng(seed), len(model.agents)
    actor, episodes = Actor(model.spaces, horizon), max(BATCH_AGENTS // agents, 2 * MINIBATCHES)
    layers = nn.Linear(model.simulator.state_size + horizon, 128), nn.Linear(128, 128)
    critic = nn.Sequential(layers[0], nn.ReLU(), layers[1], nn.ReLU(), nn.Linear(128, 1))
    optimiser = torch.optim.Adam([*actor.parameters(), *critic.parameters()])
    discount, began, steps = min(model.discount, HIGHEST_DISCOUNT), time.time(), 0
    mean, scale = 0, 1  # of the critic's targets
    while (left := 1 - (time.time() - began) / seconds) > 0:
        optimiser.param_groups[0]["lr"] = LEARNING_RATE * left
        symbols, actions, before, states, rewards = play(model, horizon, actor, episodes, rng)
        values = torch.cat([mean + scale * critic(states).detach()[..., 0], 0 * rewards[:1]])
        gains = rewards + discount * values[1:] - values[:-1]
        for step in reversed(range(horizon - 1)):
            gains[step] += discount * GAE_LAMBDA * gains[step + 1]
        targets, weight = gains + values[:-1], 0.05 if steps else 1
        mean += weight * (targets.mean() - mean)
        scale += weight * (targets.std() + 1e-6 - scale)
        gains, steps = (gains - gains.mean()) / (gains.std() + 1e-8), steps + rewards.numel()
        for chosen in (
            part for _ in range(EPOCHS) for part in torch.randperm(episodes).chunk(MINIBATCHES)
        ):
            rows = (chosen[:, None] * agents + torch.arange(agents)).ravel()
            policy, gain = actor(symbols[:, rows])[0], gains[:, chosen].repeat_interleave(agents, 1)
            ratio = (policy.log_prob(actions[:, rows]) - before[:, rows]).exp()
            earned = torch.minimum(ratio * gain, ratio.clamp(1 - CLIP, 1 + CLIP) * gain).mean()
            error = critic(states[:, chosen])[..., 0] - (targets[:, chosen] - mean) / scale
            optimiser.zero_grad()
            (
                error.square().mean() - earned - left * ENTROPY_WEIGHT * policy.entropy().mean()
            ).backward()
            for network in actor, critic:
                nn.utils.clip_grad_norm_(network.parameters(), 1)
            optimiser.step()
    weights = model.discount ** np.arange(horizon)
    tests = (
        play(model, horizon, actor, TEST_EPISODES, rng, greedy)[-1] for greedy in (False, True)
    )
    returns = max((weights @ rewards.numpy() for rewards in tests), key=np.mean)
    return steps, returns.mean(), returns.std() / TEST_EPISODES**0.5
