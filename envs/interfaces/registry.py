"""Registers each built-in problem with PettingZoo and Gymnasium, as decpomdp/NAME-v0."""

import gymnasium
import pettingzoo

from decpomdp.envs.problems import PROBLEMS


def register_envs() -> None:
    for name in PROBLEMS:
        env_id = f"decpomdp/{name}-v0"
        kwargs = {"model": name}
        for kind in ("parallel", "aec"):
            pettingzoo.register(kind, env_id, f"{__package__}.parallel:{kind}_env", kwargs=kwargs)
        gymnasium.register(
            env_id,
            entry_point=f"{__package__}.gym:JointEnv",
            vector_entry_point=f"{__package__}.vector:vector_env",
            kwargs=kwargs,
        )
