"""The built-in problems' ids in PettingZoo's and Gymnasium's registries."""

import gymnasium
import pettingzoo

from decpomdp.envs.problems import PROBLEMS


def register_envs() -> None:
    for name in PROBLEMS:
        env_id, model = f"decpomdp/{name}-v0", {"model": name}
        for kind in ("parallel", "aec"):
            pettingzoo.register(kind, env_id, f"{__package__}.parallel:{kind}_env", kwargs=model)
        gymnasium.register(
            env_id,
            entry_point=f"{__package__}.gym:JointEnv",
            vector_entry_point=f"{__package__}.vector:vector_env",
            kwargs=model,
        )
