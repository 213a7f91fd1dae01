"""The built-in problems' ids in PettingZoo's and Gymnasium's registries."""

import gymnasium
import pettingzoo

from decpomdp.envs.problems import PROBLEMS


def register_envs() -> None:
    for name in PROBLEMS:
        env_id, model = f"decpomdp/{name}-v0", {"model": name}
        pettingzoo.register(
            "parallel", env_id, f"{__package__}.parallel:parallel_env", kwargs=model
        )
        pettingzoo.register("aec", env_id, f"{__package__}.parallel:aec_env", kwargs=model)
        gymnasium.register(
            env_id,
            entry_point=f"{__package__}.gym:JointEnv",
            vector_entry_point=f"{__package__}.vector:BatchEnv",
            kwargs=model,
        )
