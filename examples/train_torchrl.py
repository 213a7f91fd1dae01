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

PROBLEM, HORIZON, BATCH, UNITS = "grid_small", 4, 500, 32
SEEN, MEMORY, LOGITS, VALUE = (
    ("agent", key) for key in ("observation", "memory", "logits", "value")
)


class Gru(torch.nn.Module):
    """One for each agent."""

    def __init__(self, agents, inputs, actions):
        super().__init__()
        self.cells = torch.nn.ModuleList(torch.nn.GRUCell(inputs, UNITS) for _ in range(agents))
        self.heads = MultiAgentMLP(
            UNITS, actions, agents, centralized=False, share_params=False, depth=0
        )

    def forward(self, seen, memory):
        rows = seen.reshape(-1, *seen.shape[-2:]), memory.reshape(-1, *memory.shape[-2:])
        after = [cell(rows[0][:, own], rows[1][:, own]) for own, cell in enumerate(self.cells)]
        memory = torch.stack(after, dim=1).reshape(memory.shape)
        return self.heads(memory), memory


def train(batches):
    env = decpomdp.parallel_env(PROBLEM, HORIZON, observation="one_hot")
    agents, inputs = len(env.possible_agents), env.observation_space("agent_0").shape[0]
    network = Gru(agents, inputs, int(env.action_space("agent_0").n))
    blank = Composite(agent=Composite(memory=Unbounded((agents, UNITS)), shape=(agents,)))
    wrapped = PettingZooWrapper(env, categorical_actions=True, seed=0)  # its one group is "agent"
    env = TransformedEnv(wrapped, TensorDictPrimer(blank, reset_key="_reset"))

    actor = ProbabilisticActor(
        TensorDictModule(network, [SEEN, MEMORY], [LOGITS, ("next", *MEMORY)]),
        in_keys=[LOGITS],
        out_keys=[env.action_key],
        distribution_class=torch.distributions.Categorical,
        default_interaction_type=InteractionType.RANDOM,
        return_log_prob=True,
    )
    values = MultiAgentMLP(inputs, 1, agents, centralized=True, share_params=True, num_cells=[64])
    loss = ClipPPOLoss(actor, TensorDictModule(values, [SEEN], [VALUE]))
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
            batch = loss.value_estimator(env.rollout(BATCH, actor, break_when_any_done=False))
        for _ in range(8):  # from the memories as they were stored, one step at a time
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
