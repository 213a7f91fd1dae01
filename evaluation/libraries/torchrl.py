"""Reads a TorchRL policy, such as BenchMARL makes. PyTorch is imported only when one is read."""

import copy
import itertools
import math
from functools import partial
from typing import Any

import numpy as np

from decpomdp.core.arrays import Floats, Ints
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.interfaces.parallel import TeamEnv
from decpomdp.envs.models.model import Model
from decpomdp.evaluation.agents.declared import BatchPolicy, TrainedTeam
from decpomdp.evaluation.agents.functions import REPEAT_TOLERANCE
from decpomdp.evaluation.libraries.draws import DrawSite, HookedPolicy, PolicyRun
from decpomdp.planners.values.agents import Memory, NoExactValue

CHECKED_EPISODES = 4  # in the env itself, where the policy must act as it is read here
CHECKED_EPISODE_STEPS = 12
CHECKED_ROWS = 16  # in each batch of a check
MOST_DRAW_COMBINATIONS = 1000  # of one agent at one step, each of which takes a run
MASK_LEAK = 1e-3  # a mask that only lowers logits leaves forbidden actions less than this
MOST_REDRAWS = 5  # in episodes, of an action that such a mask has let through


def from_torchrl(policy: Any, env: Any) -> TrainedTeam:
    """Copy a team's TorchRL policy as it stands now, and find its memory.

    A probabilistic policy draws its actions, and exploration modules are off.

    Args:
        policy: A TensorDictModule. For BenchMARL, pass `experiment.policy`.
        env: One TorchRL env like those of its training: a PettingZooWrapper of `parallel_env` with
            one-hot observations, and its transforms. For BenchMARL, pass `experiment.test_env`.

    Returns:
        The team, which `evaluate` takes as a policy.

    Example:
        A network of zeros acts uniformly at random.

        >>> import torch
        >>> from tensordict.nn import TensorDictModule
        >>> from torchrl.envs import PettingZooWrapper
        >>> from torchrl.modules import ProbabilisticActor
        >>> tiger = decpomdp.parallel_env("tiger", 3, observation="one_hot")
        >>> env = PettingZooWrapper(tiger, categorical_actions=True, seed=0)
        >>> network = torch.nn.Linear(7, 3, bias=False)
        >>> _ = torch.nn.init.zeros_(network.weight)
        >>> actor = ProbabilisticActor(
        ...     TensorDictModule(network, [("agent", "observation")], [("agent", "logits")]),
        ...     in_keys=[("agent", "logits")],
        ...     out_keys=[("agent", "action")],
        ...     distribution_class=torch.distributions.Categorical,
        ... )
        >>> team = decpomdp.from_torchrl(actor, env)
        >>> round(decpomdp.evaluate("tiger", team, episodes=100).value, 1)
        -138.7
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
    return _TorchrlTeam(HookedPolicy(copy.deepcopy(policy).to("cpu").eval()), env.to("cpu"), inner)


class _TorchrlTeam(TrainedTeam):
    def __init__(self, policy: HookedPolicy, env: Any, inner: TeamEnv) -> None:
        self.encoded_horizon = inner.horizon
        self.encoding = inner.episode.encoding
        self.horizon = (
            min(inner.horizon, inner.max_cycles) if inner.horizon < math.inf else math.inf
        )
        first = env.reset(seed=0)
        self.agents = [
            _TorchrlAgent(policy, env, inner, first, agent) for agent in range(len(inner.agents))
        ]
        for agent in self.agents:
            agent.check_inputs()
        rng = np.random.default_rng(0)
        for _ in range(CHECKED_EPISODES):
            self._check_episode(policy, env, inner, rng)

    def batch_policy(self, model: Model, agent: int, horizon: float) -> BatchPolicy:
        self.check_horizon(horizon)
        names, encoding = self.encoding.names, self.encoding
        theirs, ours = (
            (each.action_counts, each.observation_counts) for each in (names, model.spaces)
        )
        if theirs != ours:
            raise DecPomdpError(
                f"this TorchRL policy is for agents with {theirs[0]} actions and {theirs[1]} "
                f"observations, not {ours[0]} and {ours[1]}"
            )
        member = self.agents[agent]
        masks = model.masks[agent] if model.masks else None

        def inputs(step: int, symbols: Ints, actions: Ints, memory: Memory) -> tuple[Any, Any]:
            shape = (len(symbols), member.action_count)
            allowed = np.ones(shape, bool) if masks is None else masks[symbols[:, 0]]
            vectors = encoding.vectors(agent, symbols, actions, step)
            return member.inputs(step, vectors, allowed, memory), allowed

        def apply(step: int, symbols: Ints, actions: Ints, memory: Memory) -> tuple[Floats, Memory]:
            data, allowed = inputs(step, symbols, actions, memory)
            table, memory = member.probabilities(data)
            kept = (table * allowed).sum(axis=1, keepdims=True)
            table = np.divide(table * allowed, kept, out=table.copy(), where=kept > 1 - MASK_LEAK)
            return table, memory

        def sample(
            rng: np.random.Generator, step: int, symbols: Ints, actions: Ints, memory: Memory
        ) -> Any:
            data, allowed = inputs(step, symbols, actions, memory)
            drawn, memory = member.outcome(member.policy.run(data.clone(), rng))
            for _ in range(MOST_REDRAWS):
                if len(rows := np.flatnonzero(~allowed[np.arange(len(symbols)), drawn])):
                    drawn[rows], new_memory = member.outcome(member.policy.run(data[rows], rng))
                    for part, new in zip(memory, new_memory, strict=True):
                        part[rows] = new
            return np.eye(member.action_count)[drawn], memory

        history, own_actions = encoding.history, encoding.own_actions
        return BatchPolicy(
            apply, history, own_actions, member.memory, sampler=lambda rng: partial(sample, rng)
        )

    def _check_episode(
        self, policy: HookedPolicy, env: Any, inner: TeamEnv, rng: np.random.Generator
    ) -> None:
        """Play an episode in the env itself, and check each agent as it is read here against it."""
        data = env.reset()
        episode = inner.episode
        memories = [tuple(part[None] for part in agent.memory) for agent in self.agents]
        while episode.running and episode.time < CHECKED_EPISODE_STEPS:
            run = policy.run(data[None].clone(), rng)
            time = episode.time
            pairs = zip(episode.observations(), episode.action_masks_for(episode.seen), strict=True)
            for index, (agent, (vector, mask)) in enumerate(zip(self.agents, pairs, strict=True)):
                if not np.array_equal(data[agent.group, "observation"][agent.position], vector):
                    raise DecPomdpError(
                        f"a transform of env changes what {agent.name} observes. Make it part of "
                        "the policy, or give the network as a Recurrent"
                    )
                vectors = vector[None].repeat(CHECKED_ROWS, axis=0)
                inputs = agent.inputs(time, vectors, mask != 0, memories[index])
                memories[index] = agent.check_repeats(run, inputs, rng)
            chosen = tuple(int(agent.outcome(run)[0][0]) for agent in self.agents)
            data = env.step_mdp(env.step(run.data[0]))
            if (episode.actions, episode.time) != (chosen, time + 1):
                raise DecPomdpError("a transform of env changes or repeats the agents' actions")


class _TorchrlAgent:
    """One agent of a TorchRL policy. Its whole group is given its inputs, and its row is read."""

    def __init__(
        self, policy: HookedPolicy, env: Any, inner: TeamEnv, first: Any, agent: int
    ) -> None:
        self.policy = policy
        self.first_data = first
        self.name = inner.possible_agents[agent]
        self.group = next(key for key, names in env.group_map.items() if self.name in names)
        self.position = env.group_map[self.group].index(self.name)
        self.action_count = inner.model.spaces.action_counts[agent]
        self.action_key = (self.group, "action")
        try:
            run = policy.run(first[None].clone(), np.random.default_rng(0))
            written = {*run.data.keys(True, True)}
            keys = [*first[self.group].keys(True, True)]
        except Exception as error:  # whatever the user's modules raise
            raise DecPomdpError(f"the policy does not run in env: {error}") from error
        if self.action_key not in written:
            raise DecPomdpError(f"the policy gives no action for the group {self.group!r}")
        group_size = len(env.group_map[self.group])
        self.draws = {  # the agent's own, without any that the whole group shares
            site: draw
            for site, draw in run.draws.items()
            if site[1][0] == self.group and draw.value.shape[1:2] == (group_size,)
        }
        # The policy writes its memory under "next", or over the key that it has read.
        self.memory_keys = {}  # from the key that is read to the key that is written
        env_inputs = (("observation",), ("action_mask",))
        for key in ((self.group, *np.atleast_1d(subkey).tolist()) for subkey in keys):
            if ("next", *key) in written:
                self.memory_keys[key] = ("next", *key)
            elif key in policy.policy.out_keys and key[1:] not in env_inputs:
                self.memory_keys[key] = key
        self.memory = tuple(first[key][self.position].numpy() for key in self.memory_keys)

    def inputs(self, step: int, vectors: Any, allowed: Any, memory: Memory) -> Any:
        data = self.first_data.expand(len(vectors)).clone()
        given = {(self.group, "observation"): vectors} | dict(
            zip(self.memory_keys, memory, strict=True)
        )
        given[self.group, "action_mask"] = np.broadcast_to(
            allowed, (len(vectors), self.action_count)
        )
        for key, value in data.items(True, True):
            if key in given:
                value.numpy()[:] = given[key][:, None]
            elif _last_part(key) == "is_init":
                value.fill_(step == 0)
        return data

    def probabilities(self, data: Any) -> tuple[Floats, Memory]:
        """The agent's action probabilities, summed over all that it can draw, and its memory."""
        sizes = [
            math.inf if draw.probabilities is None else draw.probabilities.shape[-1]
            for draw in self.draws.values()
        ]
        if math.prod(sizes) > MOST_DRAW_COMBINATIONS:
            raise NoExactValue(f"the policy of {self.name} has too many ways to draw to list them")
        rows = np.arange(len(data))
        rng = np.random.default_rng(0)
        table = np.zeros((len(data), self.action_count))
        memory = None
        for choices in itertools.product(*map(range, map(int, sizes))):
            chosen = dict(zip(self.draws, choices, strict=True))
            forced = {site: self._encoded_choice(site, choice) for site, choice in chosen.items()}
            run = self._run(data.clone(), rng, forced)
            actions, after = self.outcome(run)
            chances = [
                run.draws[site].probabilities[:, self.position, ..., choice].numpy().ravel()
                for site, choice in chosen.items()
            ]
            table[rows, actions] += np.prod(chances, axis=0, dtype=float)
            if memory and not all(map(np.allclose, memory, after)):
                raise NoExactValue(f"the memory of {self.name} depends on what it draws")
            memory = after
        return table.astype(np.float32), memory or ()

    def outcome(self, run: PolicyRun) -> tuple[Ints, Memory]:
        """The agent's actions and its memory after a run."""
        action = run.data[self.action_key][:, self.position].numpy().reshape(len(run.data), -1)
        memory = tuple(
            run.data[key][:, self.position].numpy().copy() for key in self.memory_keys.values()
        )
        return np.array(action[:, 0] if action.shape[1] == 1 else action.argmax(axis=1)), memory

    def check_repeats(self, run: PolicyRun, data: Any, rng: np.random.Generator) -> Memory:
        """Check that its own inputs and draws explain its part of a run. Returns its new memory."""
        forced = {site: run.draws[site].value[0, self.position] for site in self.draws}
        again = self._run(data, rng, forced)
        pairs = zip(self._outputs(run), self._outputs(again), strict=True)
        if not all(np.allclose(old, new, REPEAT_TOLERANCE, REPEAT_TOLERANCE) for old, new in pairs):
            raise DecPomdpError(
                f"the policy of {self.name} acts otherwise in env than its own observations, "
                "memory and draws explain; give the network as a Recurrent"
            )
        return tuple(part[:1] for part in self.outcome(again)[1])

    def check_inputs(self) -> None:
        """Check that noise in anything but its own observation and memory changes nothing."""
        rng = np.random.default_rng(0)
        agent_keys = [(self.group, "observation"), *self.memory_keys]
        vectors = rng.random((CHECKED_ROWS, self.first_data[agent_keys[0]].shape[-1]))
        memory = tuple(part[None].repeat(CHECKED_ROWS, axis=0) for part in self.memory)
        clean = self.inputs(1, vectors, True, memory)
        forced = {site: draw.value[0, self.position] for site, draw in self.draws.items()}
        expected = self._outputs(self._run(clean.clone(), rng, forced))
        for key, value in clean.items(True, True):
            if value.numpy().dtype == bool:
                continue
            noise = rng.integers(1, 10, value.shape)
            if key in agent_keys:
                noise[:, self.position] = 0
            noisy = clean.clone()
            noisy[key].numpy()[:] += noise.astype(value.numpy().dtype)
            if not all(map(np.allclose, expected, self._outputs(self._run(noisy, rng, forced)))):
                whose = "its teammates' " if key in agent_keys else ""
                raise DecPomdpError(
                    f"the policy of {self.name} reads {whose}{key!r}, or what others draw. An "
                    "agent may use only its own observations and memory"
                )

    def _run(self, data: Any, rng: np.random.Generator, forced: dict[DrawSite, Any]) -> PolicyRun:
        if (run := self.policy.run(data, rng, self.position, forced)).drew_elsewhere:
            raise DecPomdpError(
                f"the policy of {self.name} draws at random outside a probabilistic module, where "
                "we cannot tell if agents share a draw. Give each agent as a callable"
            )
        return run

    def _encoded_choice(self, site: DrawSite, choice: int) -> Any:
        """A choice as the module writes it: one-hot, or as its index."""
        value, probabilities = self.draws[site]
        if value.shape != probabilities.shape:
            return choice
        one_hot = value.new_zeros(value.shape[-1])
        one_hot[choice] = 1
        return one_hot

    def _outputs(self, run: PolicyRun) -> list[Any]:
        """What the checks compare, with the action values, as a greedy choice may hide a change."""
        actions, memory = self.outcome(run)
        values = run.data.get((self.group, "action_value"), None)
        tensors = [values, *(run.draws[site].probabilities for site in self.draws)]
        arrays = (tensor[:, self.position].numpy() for tensor in tensors if tensor is not None)
        return [actions, *memory, *arrays]


def _last_part(key: str | tuple[str, ...]) -> str:
    return key if isinstance(key, str) else key[-1]
