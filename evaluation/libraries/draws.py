"""Records and forces the random draws inside a TorchRL policy.

A policy may draw several times, and may change what it drew. So the probability of an action is
found by forcing every combination of an agent's draws, and seeing which action then comes out.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from decpomdp.evaluation.libraries.seeding import torch_seeded

DrawSite = tuple[int, tuple[str, ...]]  # which of a run's probabilistic modules, and its output key


class RecordedDraw(NamedTuple):
    value: Any  # [row, agent, ...]
    probabilities: Any  # [row, agent, choice]; None unless it is categorical


class PolicyRun(NamedTuple):
    data: Any  # the tensordict that the policy returned
    draws: dict[DrawSite, RecordedDraw]
    drew_elsewhere: bool  # whether PyTorch's generator moved outside the probabilistic modules


class HookedPolicy:
    """Puts hooks on a policy's probabilistic modules, and turns its exploration modules off."""

    def __init__(self, policy: Any) -> None:
        self.policy = policy
        for module in policy.modules():
            if type(module).__module__.endswith("tensordict_module.exploration"):
                module.forward = lambda data, *_, **__: data
            elif hasattr(module, "distribution_class"):
                module.register_forward_pre_hook(self._before_draw)
                module.register_forward_hook(self._after_draw)

    def run(
        self,
        data: Any,
        rng: np.random.Generator,
        position: int = 0,
        forced: Mapping[DrawSite, Any] = {},
    ) -> PolicyRun:
        """Run the policy. The agent at this position in its group gets the forced values."""
        import torch
        from torchrl.envs import ExplorationType, set_exploration_type

        self._rng, self._position, self._forced = rng, position, forced
        self._draws: dict[DrawSite, RecordedDraw] = {}
        self._modules_run = 0
        with torch.no_grad(), torch_seeded(rng), set_exploration_type(ExplorationType.RANDOM):
            rng_before = torch.get_rng_state()
            data = self.policy(data)
            return PolicyRun(data, self._draws, not torch.equal(rng_before, torch.get_rng_state()))

    def _before_draw(self, module: Any, inputs: Any) -> None:
        # Each module gets a random stream of its own, so that any other draw shows.
        self._stream = torch_seeded(self._rng)
        self._stream.__enter__()
        self._distribution = module.get_dist(inputs[0])

    def _after_draw(self, module: Any, inputs: Any, data: Any) -> None:
        self._stream.__exit__(None, None, None)
        whole = self._distribution
        parts = getattr(whole, "dists", None) or {module.out_keys[0]: whole}
        for key, distribution in parts.items():
            site = (self._modules_run, (key,) if isinstance(key, str) else tuple(key))
            value = data[key].clone()
            if site in self._forced:
                value[:, self._position] = self._forced[site]
                data.set(key, value.clone())
            categorical = "Categorical" in type(distribution).__name__
            self._draws[site] = RecordedDraw(value, distribution.probs if categorical else None)
        self._modules_run += 1
