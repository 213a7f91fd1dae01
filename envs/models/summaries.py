"""A table's expected rewards and its fingerprint, which a model computes once."""

import hashlib
from collections.abc import Iterator

import numpy as np

from decpomdp.core.arrays import Floats, Ints, run_starts, slices
from decpomdp.envs.models.conditions import Conditions
from decpomdp.envs.models.names import Names
from decpomdp.envs.models.table import Table

FINGERPRINT_SCALE = 1e6  # six decimals, which is what files commonly give


def mean_rewards(table: Table) -> Floats:
    """The expected reward of each row."""
    means = np.empty(len(table.first) - 1)
    for row, (first, _, _, probability, reward) in table.blocks():
        means[row : row + len(first) - 1] = np.add.reduceat(probability * reward, first[:-1])
    return means


def fingerprint_of(
    names: Names, start: Floats, table: Table, means: Floats, conditions: Conditions
) -> str:
    """Digest a model's numbers. Policy files hold the result, so the recipe must not change."""
    digest = hashlib.sha256(repr((names.action_counts, names.observation_counts)).encode())
    for column in range(3):
        for keys, _, begins in _key_runs(table):
            digest.update(keys[column][begins].astype("<i8").tobytes())
    digest.update(_rounded(start))
    for _, probability, begins in _key_runs(table):
        digest.update(_rounded(np.add.reduceat(probability, begins)))
    for block in slices(len(means)):
        digest.update(_rounded(means[block]))
    for name, array in optional_arrays(names, conditions).items():
        digest.update(name.encode() + _rounded(array.astype(np.float64)))
    return digest.hexdigest()


def optional_arrays(names: Names, conditions: Conditions) -> dict[str, np.ndarray]:
    """Return, by name, the arrays that only some models have besides a start and a table."""
    return conditions.arrays() | ({} if names.occurring is None else {"occurring": names.occurring})


def _key_runs(table: Table) -> Iterator[tuple[tuple[Ints, ...], Floats, Ints]]:
    """Yield each block's keys and probabilities, and where each run of equal keys begins.

    A key is (row, next state, observation), so the outcomes of a run differ only in their rewards.
    """
    for row, block in table.blocks():
        keys = (row + block.rows(), block.next_state, block.observation)
        yield keys, block.probability, run_starts(*keys)


def _rounded(amounts: Floats) -> bytes:
    # No decimal number lies on these boundaries, so float noise does not cross them.
    return np.floor(amounts * FINGERPRINT_SCALE + 1 / np.pi).astype("<f8").tobytes()
