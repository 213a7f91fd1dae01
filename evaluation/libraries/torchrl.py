"""A TorchRL policy, as BenchMARL also makes them. PyTorch is imported only when one is read."""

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
from decpomdp.evaluation.agents.declared import Rule, Trained
from decpomdp.evaluation.agents.functions import NOISE
from decpomdp.evaluation.libraries.draws import Drawing, Run, Site
from decpomdp.planners.values.agents import Memory, NoExactValue

TRIAL_STEPS, TRIAL_EPISODES = 12, 4  # in which the policy must act as it is read here
TRIAL_ROWS = 16
MOST_COMBINATIONS = 1000  # of an agent's draws at one step, each of which takes a run
LEAK = 1e-3  # a mask that only lowers logits leaves forbidden actions less than this
REDRAWS = 5  # in episodes, of an action that such a mask has let through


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
    return _Team(Drawing(copy.deepcopy(policy).to("cpu").eval()), env.to("cpu"), inner)


class _Team(Trained):
    def __init__(self, policy: Drawing, env: Any, inner: TeamEnv) -> None:
        self.encoded_horizon, self.encoding = inner.horizon, inner.episode.encoding
        self.horizon = (
            min(inner.horizon, inner.max_cycles) if inner.horizon < math.inf else math.inf
        )
        first = env.reset(seed=0)
        self.agents = [_Agent(policy, env, inner, first, own) for own in range(len(inner.agents))]
        for agent in self.agents:
            agent.check_inputs()
        rng = np.random.default_rng(0)
        for _ in range(TRIAL_EPISODES):
            self._check_episode(policy, env, inner, rng)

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

        def inputs(step: int, seen: Ints, done: Ints, memory: Memory) -> tuple[Any, Any]:
            allowed = np.ones((len(seen), own.count), bool) if masks is None else masks[seen[:, 0]]
            return own.inputs(
                step, encoding.vectors(agent, seen, done, step), allowed, memory
            ), allowed

        def apply(step: int, seen: Ints, done: Ints, memory: Memory) -> tuple[Floats, Memory]:
            data, allowed = inputs(step, seen, done, memory)
            table, memory = own.answer(data)
            kept = (table * allowed).sum(axis=1, keepdims=True)
            return np.divide(table * allowed, kept, out=table.copy(), where=kept > 1 - LEAK), memory

        def play(
            rng: np.random.Generator, step: int, seen: Ints, done: Ints, memory: Memory
        ) -> Any:
            data, allowed = inputs(step, seen, done, memory)
            actions, memory = own.outcome(own.policy.run(data.clone(), rng))
            for _ in range(REDRAWS):
                if len(rows := np.flatnonzero(~allowed[np.arange(len(seen)), actions])):
                    actions[rows], again = own.outcome(own.policy.run(data[rows], rng))
                    for part, new in zip(memory, again, strict=True):
                        part[rows] = new
            return np.eye(own.count)[actions], memory

        history, own_actions = encoding.history, encoding.own_actions
        return Rule(apply, history, own_actions, own.memory, play=lambda rng: partial(play, rng))

    def _check_episode(
        self, policy: Drawing, env: Any, inner: TeamEnv, rng: np.random.Generator
    ) -> None:
        """One episode in the env itself, beside each agent as it is read here."""
        data, episode = env.reset(), inner.episode
        memories = [tuple(part[None] for part in own.memory) for own in self.agents]
        while episode.running and episode.time < TRIAL_STEPS:
            run, time = policy.run(data[None].clone(), rng), episode.time
            pairs = zip(episode.observations(), episode.action_masks_for(episode.seen), strict=True)
            for index, (own, (vector, mask)) in enumerate(zip(self.agents, pairs, strict=True)):
                if not np.array_equal(data[own.group, "observation"][own.place], vector):
                    raise DecPomdpError(
                        f"a transform of env changes what {own.name} observes. Make it part of the "
                        "policy, or give the network as a Recurrent"
                    )
                given = own.inputs(
                    time, vector[None].repeat(TRIAL_ROWS, axis=0), mask != 0, memories[index]
                )
                memories[index] = own.repeat(run, given, rng)
            chosen = tuple(int(agent.outcome(run)[0][0]) for agent in self.agents)
            data = env.step_mdp(env.step(run.data[0]))
            if (episode.actions, episode.time) != (chosen, time + 1):
                raise DecPomdpError("a transform of env changes or repeats the agents' actions")


class _Agent:
    """One agent's part of a tensordict. Its whole group gets its inputs, and its row is read."""

    def __init__(self, policy: Drawing, env: Any, inner: TeamEnv, first: Any, agent: int) -> None:
        self.policy, self.first, self.name = policy, first, inner.possible_agents[agent]
        self.group = next(key for key, names in env.group_map.items() if self.name in names)
        self.place = env.group_map[self.group].index(self.name)
        self.count = inner.model.spaces.action_counts[agent]
        self.action = (self.group, "action")
        try:
            run = policy.run(first[None].clone(), np.random.default_rng(0))
            written, keys = {*run.data.keys(True, True)}, [*first[self.group].keys(True, True)]
        except Exception as error:  # whatever the user's modules raise
            raise DecPomdpError(f"the policy does not run in env: {error}") from error
        if self.action not in written:
            raise DecPomdpError(f"the policy gives no action for the group {self.group!r}")
        team = len(env.group_map[self.group])
        self.draws = {  # its own: a draw for the whole group is a shared one
            site: draw
            for site, draw in run.draws.items()
            if site[1][0] == self.group and draw.value.shape[1:2] == (team,)
        }
        # What it carries to the next step it writes under "next", or over what it has read.
        self.carried = {}
        for key in ((self.group, *np.atleast_1d(own).tolist()) for own in keys):
            if ("next", *key) in written:
                self.carried[key] = ("next", *key)
            elif key in policy.policy.out_keys and key[1:] not in (
                ("observation",),
                ("action_mask",),
            ):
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
        """Its action probabilities and its memory, over all that it can draw."""
        sizes = [
            math.inf if draw.chances is None else draw.chances.shape[-1]
            for draw in self.draws.values()
        ]
        if math.prod(sizes) > MOST_COMBINATIONS:
            raise NoExactValue(f"the policy of {self.name} has too many ways to draw to list them")
        rows, rng = np.arange(len(data)), np.random.default_rng(0)
        table, memory = np.zeros((len(data), self.count)), None
        for choices in itertools.product(*map(range, map(int, sizes))):
            chosen = dict(zip(self.draws, choices, strict=True))
            dictated = {site: self._value(site, choice) for site, choice in chosen.items()}
            run = self._run(data.clone(), rng, dictated)
            actions, after = self.outcome(run)
            chances = [
                run.draws[site].chances[:, self.place, ..., choice].numpy().ravel()
                for site, choice in chosen.items()
            ]
            table[rows, actions] += np.prod(chances, axis=0, dtype=float)
            if memory and not all(map(np.allclose, memory, after)):
                raise NoExactValue(f"the memory of {self.name} depends on what it draws")
            memory = after
        return table.astype(np.float32), memory or ()

    def outcome(self, run: Run) -> tuple[Ints, Memory]:
        """Its actions and its memory."""
        action = run.data[self.action][:, self.place].numpy().reshape(len(run.data), -1)
        memory = tuple(run.data[key][:, self.place].numpy().copy() for key in self.carried.values())
        return np.array(action[:, 0] if action.shape[1] == 1 else action.argmax(axis=1)), memory

    def repeat(self, run: Run, data: Any, rng: np.random.Generator) -> Memory:
        """From its own inputs and the same draws, all rows must do what it did in the team's
        run."""
        again = self._run(
            data, rng, {site: run.draws[site].value[0, self.place] for site in self.draws}
        )
        pairs = zip(self._outputs(run), self._outputs(again), strict=True)
        if not all(np.allclose(once, twice, NOISE, NOISE) for once, twice in pairs):
            raise DecPomdpError(
                f"the policy of {self.name} acts otherwise in env than its own observations, "
                "memory and draws explain; give the network as a Recurrent"
            )
        return tuple(part[:1] for part in self.outcome(again)[1])

    def check_inputs(self) -> None:
        """Noise in anything but its own observation and memory must change nothing."""
        rng, own_keys = np.random.default_rng(0), [(self.group, "observation"), *self.carried]
        vectors = rng.random((TRIAL_ROWS, self.first[own_keys[0]].shape[-1]))
        memory = tuple(own[None].repeat(TRIAL_ROWS, axis=0) for own in self.memory)
        plain = self.inputs(1, vectors, True, memory)
        dictated = {site: draw.value[0, self.place] for site, draw in self.draws.items()}
        expected = self._outputs(self._run(plain.clone(), rng, dictated))
        for key, value in plain.items(True, True):
            if value.numpy().dtype == bool:
                continue
            noise = rng.integers(1, 10, value.shape)
            if key in own_keys:
                noise[:, self.place] = 0
            noisy = plain.clone()
            noisy[key].numpy()[:] += noise.astype(value.numpy().dtype)
            if not all(map(np.allclose, expected, self._outputs(self._run(noisy, rng, dictated)))):
                whose = "its teammates' " if key in own_keys else ""
                raise DecPomdpError(
                    f"the policy of {self.name} reads {whose}{key!r}, or what others draw. An "
                    "agent may use only its own observations and memory"
                )

    def _run(self, data: Any, rng: np.random.Generator, dictated: dict[Site, Any]) -> Run:
        if (run := self.policy.run(data, rng, self.place, dictated)).drew_elsewhere:
            raise DecPomdpError(
                f"the policy of {self.name} draws at random outside a probabilistic module, where "
                "we cannot tell if agents share a draw. Give each agent as a callable"
            )
        return run

    def _value(self, site: Site, choice: int) -> Any:
        """A choice as the module writes it: one-hot, or as its index."""
        value, chances = self.draws[site]
        if value.shape != chances.shape:
            return choice
        one_hot = value.new_zeros(value.shape[-1])
        one_hot[choice] = 1
        return one_hot

    def _outputs(self, run: Run) -> list[Any]:
        """A greedy choice may hide a change in the action values, so those count too."""
        (actions, memory) = self.outcome(run)
        values = run.data.get((self.group, "action_value"), None)
        tensors = [values, *(run.draws[site].chances for site in self.draws)]
        return [
            actions,
            *memory,
            *(each[:, self.place].numpy() for each in tensors if each is not None),
        ]


def _last(key: str | tuple[str, ...]) -> str:
    return key if isinstance(key, str) else key[-1]
