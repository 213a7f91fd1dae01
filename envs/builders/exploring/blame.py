"""Finding which attribute makes a step go differently after two routes, by experiment.

Many attributes may differ there, such as the suit of a card that is only drawn on the screen. So
each in turn is given the value that it has after the other route, in copies of the env, and the
step is tried again with the same seeds.
"""

import random
from collections.abc import Sequence
from functools import reduce
from typing import Any

from decpomdp.envs.builders.exploring.records import ActionTuple, Route
from decpomdp.envs.builders.exploring.snapshots import Snapshot, seed_all
from decpomdp.envs.builders.exploring.stepping import EnvStepper
from decpomdp.envs.drivers import SEED_LIMIT

MAX_ATTRIBUTES_TRIED = 12
SEEDS_PER_ATTRIBUTE = 200


def attribute_to_blame(
    stepper: EnvStepper, paths: Sequence[str], route: Route, other: Route, joint_action: ActionTuple
) -> str:
    """Return the first path that is not shown to be without effect, or else the very first."""
    if not stepper.strategy.use_copies or len(paths) == 1:
        return paths[0]
    rng = random.Random(route[0].seed)
    stepper.reach(other, rng, use_copies=True)
    donor = stepper.take_snapshot()
    stepper.reach(route, rng, use_copies=True)
    snapshot = stepper.take_snapshot()
    seeds = [rng.randrange(SEED_LIMIT) for _ in range(SEEDS_PER_ATTRIBUTE)]

    def outcome(seed: int, path: str | None = None) -> Any:
        driver = snapshot.copy()
        if path:
            _transplant(path, donor, driver)
        seed_all(snapshot.generators, seed)
        return stepper.unrecorded_step(driver, joint_action)

    def may_matter(path: str) -> bool:
        try:
            return any(outcome(seed, path) != outcome(seed) for seed in seeds)
        except Exception:  # the path is no chain of names, or the env cannot take the value
            return True

    return next(filter(may_matter, paths[:MAX_ATTRIBUTES_TRIED]), paths[0])


def _transplant(path: str, donor: Snapshot, receiver: object) -> None:
    *owners, name = path.split(".")
    value = getattr(reduce(getattr, owners, donor.copy()), name)
    setattr(reduce(getattr, owners, receiver), name, value)
