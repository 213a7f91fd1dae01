"""Train independent PPO with TorchRL, and evaluate the networks exactly.

pip install ".[torchrl]"
python examples/train_torchrl.py
"""

import argparse

import torch
from tensordict.nn import InteractionType, TensorDictModule
from torchrl.envs import PettingZooWrapper
from torchrl.modules import MultiAgentMLP, ProbabilisticActor
from torchrl.objectives import ClipPPOLoss, ValueEstimators

import decpomdp

PROBLEM, HORIZON, HISTORY, BATCH = "grid_small", 5, 2, 500


def train(batches):
    env = decpomdp.parallel_env(PROBLEM, HORIZON, observation="one_hot", history=HISTORY)
    agents, inputs = len(env.possible_agents), env.observation_space("agent_0").shape[0]
    actions = int(env.action_space("agent_0").n)
    env = PettingZooWrapper(env, categorical_actions=True, seed=0)  # its one group is "agent"

    def network(outputs):
        return MultiAgentMLP(
            inputs, outputs, agents, centralized=False, share_params=False, num_cells=[64]
        )

    logits, seen = network(actions), [("agent", "observation")]
    actor = ProbabilisticActor(
        TensorDictModule(logits, seen, [("agent", "logits")]),
        in_keys=[("agent", "logits")],
        out_keys=[env.action_key],
        distribution_class=torch.distributions.Categorical,
        default_interaction_type=InteractionType.RANDOM,
        return_log_prob=True,
    )
    critic = TensorDictModule(network(1), seen, [("agent", "state_value")])
    loss = ClipPPOLoss(actor, critic)
    loss.set_keys(
        reward=env.reward_key,
        action=env.action_key,
        value=("agent", "state_value"),
        done=("agent", "done"),
        terminated=("agent", "terminated"),
    )
    loss.make_value_estimator(ValueEstimators.GAE, gamma=1.0, lmbda=0.9)
    optimiser = torch.optim.Adam(loss.parameters(), 5e-3)
    for _ in range(batches):
        with torch.no_grad():
            batch = loss.value_estimator(env.rollout(BATCH, actor, break_when_any_done=False))
        for _ in range(8):
            terms = loss(batch)
            optimiser.zero_grad()
            (terms["loss_objective"] + terms["loss_critic"] + terms["loss_entropy"]).backward()
            optimiser.step()
    return logits


def declared(logits, agent):
    """One agent's network, as a policy whose memory and probabilities are known."""

    @torch.no_grad()
    def probabilities(vectors):
        same_for_all = torch.as_tensor(vectors)[:, None].expand(-1, logits.n_agents, -1)
        return logits(same_for_all)[:, agent].softmax(-1).numpy()

    return decpomdp.FiniteMemory(probabilities, history=HISTORY, one_hot=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--batches", type=int, default=40)
    torch.manual_seed(0)
    torch.set_num_threads(1)
    logits = train(parser.parse_args().batches)
    team = {f"agent_{agent}": declared(logits, agent) for agent in range(logits.n_agents)}
    comparison = decpomdp.compare(PROBLEM, HORIZON, {"TorchRL PPO": team})
    print(comparison)
    if comparison.rows[1].score < 0.1:
        raise SystemExit("The networks have learned next to nothing; try more batches.")


if __name__ == "__main__":
    main()
