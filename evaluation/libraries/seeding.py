"""Seeds PyTorch for a block, and then restores its generator so that training is not disturbed."""

import contextlib
from collections.abc import Iterator

import numpy as np


@contextlib.contextmanager
def torch_seeded(rng: np.random.Generator) -> Iterator[None]:
    import torch

    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(int(rng.integers(2**63)))
        yield
