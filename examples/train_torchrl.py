"""Train recurrent PPO with TorchRL, and value the networks exactly.

    pip install ".[torchrl]"
    python examples/train_torchrl.py

Each agent sees its latest observation, and remembers the rest in a GRU.
"""

import argparse

import torch
from tensordict.nn import InteractionType, TensorDictModule
from torchrl.data import Composite, Unbounded
from torchrl.envs import PettingZooWrapper, TensorDictPrimer, TransformedEnv
from torchrl.modules import MultiAgentMLP, ProbabilisticActor
from torchrl.objectives import ClipPPOLoss, ValueEstimators

import decpomdp

PROBLEM = "grid_small"
HORIZON = 4
BATCH_STEPS = 500
HIDDEN_UNITS = 32

# Keys in TorchRL's tensordicts.
OBSERVATION = ("agent", "observation")
MEMORY = ("agent", "memory")
LOGITS = ("agent", "logits")
VALUE = ("agent", "value")


class TeamGru(torch.nn.Module):
    """A separate GRU cell and output layer for each agent."""

    def __init__(self, agents, inputs, actions):
        super().__init__()
        self.cells = torch.nn.ModuleList(
            torch.nn.GRUCell(inputs, HIDDEN_UNITS) for _ in range(agents)
        )
        self.heads = MultiAgentMLP(
            HIDDEN_UNITS, actions, agents, centralized=False, share_params=False, depth=0
        )

    def forward(self, observation, memory):
        inputs = observation.reshape(-1, *observation.shape[-2:])  # [batch, agent, feature]
        hidden = memory.reshape(-1, *memory.shape[-2:])
        next_hidden = [
            cell(inputs[:, agent], hidden[:, agent]) for agent, cell in enumerate(self.cells)
        ]
        memory = torch.stack(next_hidden, dim=1).reshape(memory.shape)
        return self.heads(memory), memory


def train(batches):
    """Train on this many batches, and return the team as decpomdp evaluates it."""
    env = decpomdp.parallel_env(PROBLEM, HORIZON, observation="one_hot")
    agents = len(env.possible_agents)
    inputs = env.observation_space("agent_0").shape[0]
    network = TeamGru(agents, inputs, int(env.action_space("agent_0").n))
    memory_spec = Composite(
        agent=Composite(memory=Unbounded((agents, HIDDEN_UNITS)), shape=(agents,))
    )
    wrapped = PettingZooWrapper(env, categorical_actions=True, seed=0)  # its one group is "agent"
    env = TransformedEnv(wrapped, TensorDictPrimer(memory_spec, reset_key="_reset"))

    actor = ProbabilisticActor(
        TensorDictModule(network, [OBSERVATION, MEMORY], [LOGITS, ("next", *MEMORY)]),
        in_keys=[LOGITS],
        out_keys=[env.action_key],
        distribution_class=torch.distributions.Categorical,
        default_interaction_type=InteractionType.RANDOM,
        return_log_prob=True,
    )
    critic = MultiAgentMLP(inputs, 1, agents, centralized=True, share_params=True, num_cells=[64])
    loss = ClipPPOLoss(actor, TensorDictModule(critic, [OBSERVATION], [VALUE]))
    loss.set_keys(
        reward=env.reward_key,
        action=env.action_key,
        value=VALUE,
        done=("agent", "done"),
        terminated=("agent", "terminated"),
    )
    loss.make_value_estimator(ValueEstimators.GAE, gamma=1.0, lmbda=0.9)
    optimiser = torch.optim.Adam(loss.parameters(), 1e-2)
    for _ in range(batches):
        with torch.no_grad():
            batch = loss.value_estimator(env.rollout(BATCH_STEPS, actor, break_when_any_done=False))
        # Each step is trained from its stored memory, so no gradient flows back through time.
        for _ in range(8):
            terms = loss(batch)
            optimiser.zero_grad()
            (terms["loss_objective"] + terms["loss_critic"] + terms["loss_entropy"]).backward()
            optimiser.step()
    return decpomdp.from_torchrl(actor, env)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--batches", type=int, default=40)
    torch.manual_seed(0)
    torch.set_num_threads(1)
    team = train(parser.parse_args().batches)
    comparison = decpomdp.compare(PROBLEM, HORIZON, {"TorchRL PPO": team})
    print(comparison)
    if comparison.rows[1].score < 0.1:
        raise SystemExit("The networks have learned next to nothing; try more batches.")


if __name__ == "__main__":
    main()
