"""The draws inside a TorchRL policy, which can be watched and dictated.

A policy may draw several times, and may change what it drew. So the probability of an action is
found by dictating every combination of an agent's draws, and seeing which action then comes out.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from decpomdp.evaluation.libraries.seeding import torch_seeded

Key = tuple[str, ...]
Site = tuple[int, Key]  # which of the run's probabilistic modules, and the key that it writes


class Draw(NamedTuple):
    value: Any  # [row, agent, ...]
    chances: Any  # [row, agent, choice]; None unless it is categorical


class Run(NamedTuple):
    data: Any
    draws: dict[Site, Draw]
    drew_elsewhere: bool  # whether PyTorch's generator moved outside the probabilistic modules


class Drawing:
    """Takes over a policy. It then acts as when it collects episodes, without exploration
    modules."""

    def __init__(self, policy: Any) -> None:
        self.policy = policy
        for module in policy.modules():
            if type(module).__module__.endswith("tensordict_module.exploration"):
                module.forward = lambda data, *_, **__: data
            elif hasattr(module, "distribution_class"):
                module.register_forward_pre_hook(self._before)
                module.register_forward_hook(self._after)

    def run(
        self, data: Any, rng: np.random.Generator, place: int = 0, dictated: Mapping[Site, Any] = {}
    ) -> Run:
        """The agent at this place of its group gets the dictated values. All else is drawn."""
        import torch
        from torchrl.envs import ExplorationType, set_exploration_type

        self._rng, self._place, self._dictated = rng, place, dictated
        self._draws: dict[Site, Draw] = {}
        self._modules = 0
        with torch.no_grad(), torch_seeded(rng), set_exploration_type(ExplorationType.RANDOM):
            unmoved = torch.get_rng_state()
            data = self.policy(data)
            return Run(data, self._draws, not torch.equal(unmoved, torch.get_rng_state()))

    def _before(self, module: Any, given: Any) -> None:
        """Each module gets a stream of its own, so that any other draw shows."""
        self._stream = torch_seeded(self._rng)
        self._stream.__enter__()
        self._distribution = module.get_dist(given[0])

    def _after(self, module: Any, given: Any, data: Any) -> None:
        self._stream.__exit__(None, None, None)
        parts = getattr(self._distribution, "dists", None) or {
            module.out_keys[0]: self._distribution
        }
        for key, distribution in parts.items():
            site = (self._modules, (key,) if isinstance(key, str) else tuple(key))
            value = data[key].clone()
            if site in self._dictated:
                value[:, self._place] = self._dictated[site]
                data.set(key, value.clone())
            categorical = "Categorical" in type(distribution).__name__
            self._draws[site] = Draw(value, distribution.probs if categorical else None)
        self._modules += 1
