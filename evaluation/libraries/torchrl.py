"""A TorchRL policy, as BenchMARL also makes them. PyTorch is imported only when one is read."""

import copy
from typing import Any

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.interfaces.parallel import TeamEnv
from decpomdp.envs.models.model import Model
from decpomdp.evaluation.agents.declared import Rule, Trained
from decpomdp.evaluation.agents.machine import Memory
from decpomdp.evaluation.agents.reactive import NOISE

TRIAL_STEPS, TRIAL_EPISODES = 12, 4  # in which the policy must act as it is read here
TRIAL_ROWS = 16
LEAK = 1e-3  # a mask that only lowers logits leaves forbidden actions less than this


def from_torchrl(policy: Any, env: Any) -> Trained:
    """A copy of a team's TensorDictModule, as it stands now. Its memory is found by itself.

    `env` is a single TorchRL env like those it was trained in: a PettingZooWrapper of parallel_env,
    with its transforms. For BenchMARL, pass `experiment.policy` and `experiment.test_env`. A
    probabilistic policy draws its actions; an exploration module is off.
    """
    base = env
    while hasattr(base, "transform"):
        base = base.base_env
    inner = vars(base).get("_env") if hasattr(base, "__dict__") else None
    if not isinstance(inner, TeamEnv) or not inner.episode.encoding.one_hot:
        raise DecPomdpError(
            "env must be one PettingZooWrapper, perhaps transformed, directly around "
            f'parallel_env(..., observation="one_hot"); not {type(env).__name__}'
        )
    if not (hasattr(policy, "in_keys") and hasattr(policy, "modules")):
        raise DecPomdpError(f"policy must be a TensorDictModule, not {policy!r:.80}")
    env, inner = copy.deepcopy((env, inner))
    return _Team(copy.deepcopy(policy).to("cpu").eval(), env.to("cpu"), inner)


class _Team(Trained):
    def __init__(self, policy: Any, env: Any, inner: TeamEnv) -> None:
        self.horizon, self.encoding = inner.horizon, inner.episode.encoding
        first = env.reset(seed=0)
        self.agents = [_Agent(policy, env, inner, first, own) for own in range(len(inner.agents))]
        for agent in self.agents:
            agent.check_inputs()
        for _ in range(TRIAL_EPISODES):
            self._check_episode(policy, env, inner)

    def rule(self, model: Model, agent: int, horizon: float) -> Rule:
        self.check_horizon(horizon)
        names, encoding = self.encoding.names, self.encoding
        sizes = [(own.action_counts, own.observation_counts) for own in (names, model.spaces)]
        if sizes[0] != sizes[1]:
            raise DecPomdpError(
                f"this TorchRL policy is for agents with {sizes[0][0]} actions and {sizes[0][1]} "
                f"observations, not {sizes[1][0]} and {sizes[1][1]}"
            )
        own = self.agents[agent]
        masks = model.masks[agent] if model.masks else None

        def apply(step: int, seen: Ints, done: Ints, memory: Memory) -> tuple[Floats, Memory]:
            vectors = encoding.vectors(agent, seen, done, step)
            allowed = True if masks is None else masks[seen[:, 0]]
            table, memory = own.answer(own.inputs(step, vectors, allowed, memory))
            kept = (table * allowed).sum(axis=1, keepdims=True)
            return np.divide(table * allowed, kept, out=table.copy(), where=kept > 1 - LEAK), memory

        return Rule(apply, encoding.history, encoding.own_actions, own.memory)

    def _check_episode(self, policy: Any, env: Any, inner: TeamEnv) -> None:
        """One episode in the env itself, beside each agent as it is read here."""
        data, episode = env.reset(), inner.episode
        memories = [tuple(part[None] for part in own.memory) for own in self.agents]
        while episode.running and episode.time < TRIAL_STEPS:
            answers, time = _run(policy, data.clone()), episode.time
            pairs = zip(episode.observations(), episode.masks_after(episode.seen), strict=True)
            for index, (own, (vector, mask)) in enumerate(zip(self.agents, pairs, strict=True)):
                if not np.array_equal(data[own.group, "observation"][own.place], vector):
                    raise DecPomdpError(
                        f"a transform of env changes what {own.name} observes. Make it part of the "
                        "policy, or give the network as a Recurrent"
                    )
                given = own.inputs(time, vector[None], mask != 0, memories[index])
                table, memories[index] = own.answer(given)
                if not np.allclose(table, own.probabilities(answers[None]), NOISE, NOISE):
                    raise DecPomdpError(
                        f"at step {time}, the policy of {own.name} acts otherwise in env than its "
                        "observations and memory explain; give the network as a Recurrent"
                    )
            data = _run(policy, data, draw=True)
            chosen = tuple(int(own.actions(data[None])[0]) for own in self.agents)
            data = env.step_mdp(env.step(data))
            if (episode.actions, episode.time) != (chosen, time + 1):
                raise DecPomdpError("a transform of env changes or repeats the agents' actions")


class _Agent:
    """One agent's part of a tensordict. Its whole group gets its inputs, and its row is read."""

    def __init__(self, policy: Any, env: Any, inner: TeamEnv, first: Any, agent: int) -> None:
        self.policy, self.first, self.name = policy, first, inner.possible_agents[agent]
        self.group = next(key for key, names in env.group_map.items() if self.name in names)
        self.place = env.group_map[self.group].index(self.name)
        self.count = inner.model.spaces.action_counts[agent]
        self.action = (self.group, "action")
        draws = [own for own in policy.modules() if hasattr(own, "distribution_class")]
        self.draw = next((own for own in draws if self.action in own.out_keys), None)
        try:
            written = {*_run(policy, first.clone()).keys(True, True)}
            keys = [*first[self.group].keys(True, True)]
        except Exception as error:  # whatever the user's modules raise
            raise DecPomdpError(f"the policy does not run in env: {error}") from error
        if self.action not in written:
            raise DecPomdpError(f"the policy gives no action for the group {self.group!r}")
        # What it carries to the next step it writes under "next", or over what it has read.
        self.carried = {}
        for key in ((self.group, *np.atleast_1d(own).tolist()) for own in keys):
            if ("next", *key) in written:
                self.carried[key] = ("next", *key)
            elif key in policy.out_keys and key[1:] not in (("observation",), ("action_mask",)):
                self.carried[key] = key
        self.memory = tuple(first[key][self.place].numpy() for key in self.carried)

    def inputs(self, step: int, vectors: Any, allowed: Any, memory: Memory) -> Any:
        data = self.first.expand(len(vectors)).clone()
        given = {(self.group, "observation"): vectors} | dict(
            zip(self.carried, memory, strict=True)
        )
        given[self.group, "action_mask"] = np.broadcast_to(allowed, (len(vectors), self.count))
        for key, value in data.items(True, True):
            if key in given:
                value.numpy()[:] = given[key][:, None]
            elif _last(key) == "is_init":
                value.fill_(step == 0)
        return data

    def answer(self, data: Any) -> tuple[Floats, Memory]:
        data = _run(self.policy, data)
        memory = tuple(data[key][:, self.place].numpy() for key in self.carried.values())
        return self.probabilities(data), memory

    def probabilities(self, data: Any) -> Floats:
        if self.draw is None:
            return np.eye(self.count)[self.actions(data)]
        return np.asarray(self.draw.get_dist(data).probs[:, self.place])

    def actions(self, data: Any) -> Ints:
        action = data[self.action][:, self.place].numpy().reshape(len(data), -1)
        return np.asarray(action[:, 0] if action.shape[1] == 1 else action.argmax(axis=1))

    def check_inputs(self) -> None:
        """Noise in anything but its own observation and memory must change nothing."""
        rng, own_keys = np.random.default_rng(0), [(self.group, "observation"), *self.carried]
        vectors = rng.random((TRIAL_ROWS, self.first[own_keys[0]].shape[-1]))
        memory = tuple(own[None].repeat(TRIAL_ROWS, axis=0) for own in self.memory)
        plain = self.inputs(1, vectors, True, memory)
        expected = self._outputs(plain.clone())
        for key, value in plain.items(True, True):
            if value.numpy().dtype == bool:
                continue
            noise = rng.integers(1, 10, value.shape)
            if key in own_keys:
                noise[:, self.place] = 0
            noisy = plain.clone()
            noisy[key].numpy()[:] += noise.astype(value.numpy().dtype)
            if not all(map(np.allclose, expected, self._outputs(noisy))):
                whose = "its teammates' " if key in own_keys else ""
                raise DecPomdpError(
                    f"the policy of {self.name} reads {whose}{key!r}, or draws at random outside a "
                    "probabilistic module. An agent may use only its own observations and memory"
                )

    def _outputs(self, data: Any) -> list[Floats]:
        table, memory = self.answer(data)
        values = data.get((self.group, "action_value"), None)  # a greedy choice may hide a change
        return [table, *memory, *([] if values is None else [values[:, self.place].numpy()])]


def _last(key: str | tuple[str, ...]) -> str:
    return key if isinstance(key, str) else key[-1]


def _run(policy: Any, data: Any, draw: bool = False) -> Any:
    import torch
    from torchrl.envs import ExplorationType, set_exploration_type

    kind = ExplorationType.RANDOM if draw else ExplorationType.DETERMINISTIC
    with torch.no_grad(), torch.random.fork_rng([], enabled=draw), set_exploration_type(kind):
        return policy(data)
