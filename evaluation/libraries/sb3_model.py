"""Questions to a Stable-Baselines3 model: what kind it is, and how it acts on observations."""

from collections.abc import Callable
from typing import Any

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.envs.wrappers import layers_of
from decpomdp.evaluation.libraries.seeding import torch_seeded
from decpomdp.planners.values.agents import Memory

# (observations, masks, memory) -> (action probabilities, new memory)
Predictor = Callable[[Any, Any, Memory], tuple[Floats, Memory]]


def is_sb3(candidate: object) -> bool:
    return all(hasattr(candidate, name) for name in ("predict", "policy", "observation_space"))


def is_trained(learner: Any) -> bool:
    """Whether it has learned, or has been given another's parameters and optimiser state."""
    return bool(learner.num_timesteps or learner.policy.optimizer.state)


def has_run_in_its_env(learner: Any) -> bool:
    # Only learn() gives a model its logger, and load() and set_env() drop its last observations.
    return "_logger" in vars(learner) and learner._last_obs is not None


def normalises(learner: Any) -> bool:
    return any(
        getattr(layer, "__dict__", {}).get("norm_obs") for layer in layers_of(learner.get_env())
    )


def is_maskable(learner: Any) -> bool:
    return hasattr(getattr(learner.policy, "action_dist", None), "apply_masking")


def sampled_actions(
    learner: Any, rng: np.random.Generator, observations: Any, masks: Any, memory: Memory
) -> tuple[Floats, Memory]:
    """The actions that the model's predict draws, one-hot. A value-based model is greedy."""
    options = {} if masks is None else {"action_masks": masks}
    if memory:
        options["state"] = tuple(np.ascontiguousarray(part.swapaxes(0, 1)) for part in memory)
        options["episode_start"] = np.zeros(len(memory[0]), bool)
    greedy = not hasattr(learner.policy, "get_distribution")
    with torch_seeded(rng):
        actions, state = learner.predict(observations, deterministic=greedy, **options)
    one_hot = np.eye(learner.action_space.n)[actions]
    return one_hot, tuple(part.swapaxes(0, 1) for part in state or ())


def action_probabilities(
    learner: Any, observations: Any, masks: Any, memory: Memory
) -> tuple[Floats, Memory]:
    import torch

    policy = learner.policy
    if not hasattr(policy, "get_distribution"):  # a value-based model, whose policy is greedy
        chosen = learner.predict(observations, deterministic=True)[0]
        return np.eye(learner.action_space.n)[chosen], ()
    policy.set_training_mode(False)
    with torch.no_grad():
        inputs = policy.obs_to_tensor(observations)[0]
        if memory:
            state = [
                torch.as_tensor(part, device=policy.device).transpose(0, 1).contiguous()
                for part in memory
            ]
            result, state = policy.get_distribution(
                inputs, state, state[0].new_zeros(len(memory[0]))
            )
            memory = tuple(part.transpose(0, 1).cpu().numpy() for part in state)
        else:
            result = policy.get_distribution(inputs, *([] if masks is None else [masks]))
    return result.distribution.probs.cpu().numpy(), memory
