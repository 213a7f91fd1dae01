"""Masks, ends, clones and the vector env's options, as other libraries expect them."""

import copy
import multiprocessing
import pickle

import gymnasium
import numpy as np
import pytest
from conftest import built_in, refused
from games import game

import decpomdp

ONE_HOT = {"observation": "one_hot", "history": 2, "own_actions": True}


def test_masks_stand_where_each_library_looks():
    model = built_in("tiny_hanabi")
    moves = [1, 1, 1, 0]
    wait = [0, 0, 0, 1]
    parallel, aec, joint = (
        make(model) for make in (decpomdp.parallel_env, decpomdp.aec_env, decpomdp.gym_env)
    )
    observations, infos = parallel.reset(seed=0)
    assert model.observations[0][observations["agent_0"]].startswith("card-")
    assert infos["agent_0"]["action_mask"].tolist() == moves
    assert infos["agent_0"]["action_mask"].dtype == np.int8
    aec.reset()
    assert aec.last()[-1]["action_mask"].tolist() == moves
    assert (
        np.array(joint.reset()[1]["action_mask"]).tolist()
        == joint.get_avail_actions()
        == [moves, wait]
    )
    assert (joint.action_masks().tolist(), joint.get_avail_agent_actions(1)) == (moves + wait, wait)
    teammates = decpomdp.solve(model, 2).policy.controllers()
    single = decpomdp.agent_env(model, 2, agent=1, teammates=teammates)
    vector = decpomdp.vector_env(model, num_envs=2)
    assert single.reset()[1]["action_mask"].tolist() == single.action_masks().tolist() == wait
    assert single.step(3)[-1]["action_mask"].tolist() == moves
    assert vector.reset()[1]["action_mask"][1].tolist() == [wait] * 2
    assert vector.action_masks().tolist() == [moves + wait] * 2


def test_a_forbidden_action_changes_nothing_and_an_end_terminates():
    env = decpomdp.parallel_env("tiny_hanabi", 5)
    vector = decpomdp.vector_env("tiny_hanabi", num_envs=2)
    env.reset(seed=0)
    vector.reset(seed=0)
    with refused(r"agent_1 may not take action 0 \('play-0'\) when it sees 'card-.', but only 3"):
        env.step({"agent_0": 0, "agent_1": 0})
    with refused("in episode 1, agent_0 may not take action 3"):
        vector.step(np.array([[0, 3], [3, 3]]))
    env.step({"agent_0": 1, "agent_1": 3})
    _, rewards, terminated, truncated, infos = env.step({"agent_0": 3, "agent_1": 1})
    assert (rewards["agent_0"], terminated["agent_0"], truncated["agent_0"]) == (8, True, False)
    assert env.agents == []
    assert "action_mask" in infos["agent_0"]


def test_aec_env_goes_on_after_a_forbidden_action():
    """After one forbidden action has been refused, allowed actions finish the episode."""
    env = decpomdp.aec_env("tiny_hanabi", 2)
    refusals = []
    env.reset(seed=0)
    for turn, _ in enumerate(env.agent_iter(20)):
        _, _, terminated, truncated, info = env.last()
        choose = np.argmin if turn == 0 else np.argmax
        try:
            env.step(None if terminated or truncated else int(choose(info["action_mask"])))
        except decpomdp.DecPomdpError as error:
            refusals.append(str(error))
    assert len(refusals) == 1 and not env.agents, f"{len(refusals)} refusals: {set(refusals)}"


def test_aec_env_goes_on_after_a_value_that_is_no_action():
    env = decpomdp.aec_env("tiger", 1)
    env.reset(seed=0)
    for wrong in (3, "listen"):
        with refused("is no action of agent_"):
            env.step(wrong)
        env.step(0)
    assert env.last()[1:3] == (-2, True)


@pytest.mark.parametrize("encoding", [{}, ONE_HOT], ids=["index", "one_hot"])
@pytest.mark.parametrize("seed", range(4))
def test_the_vector_env_does_what_gymnasiums_own_does_with_single_ones(seed, encoding):
    options = {
        "model": game(seed).model,
        "horizon": 4,
        "max_episode_steps": 3 + seed % 2,
    } | encoding
    ours, theirs = (
        gymnasium.make_vec("decpomdp/tiger-v0", 5, mode, **options)
        for mode in ("vector_entry_point", "sync")
    )
    rng = np.random.default_rng(0)
    for step in range(40):
        if step % 9 == 0:
            mask = np.arange(5) % 2 == step % 2 if step else np.ones(5, bool)
            seeds = [*range(step, step + 5)] if step < 20 else None
            results = [
                env.reset(seed=seeds, options={"reset_mask": mask})[:1] for env in (ours, theirs)
            ]
        else:
            scores = np.split(ours.action_masks() * rng.random((5, 5)), [3], axis=1)
            results = [
                env.step(tuple(part.argmax(axis=1) for part in scores))[:4]
                for env in (ours, theirs)
            ]
        np.testing.assert_equal(*results)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": [1]}, "a list of 2"),
        ({"seed": [1, -1]}, "seed must be at least 0"),
        ({"options": {"reset_mask": [1, 0]}}, "2 booleans"),
        ({"options": {"reset_mask": [True, False]}}, "first reset must be of all"),
    ],
)
def test_faulty_resets_are_named(options, message):
    with refused(message):
        decpomdp.vector_env("tiger", num_envs=2).reset(**options)


def observations_heard(env):
    env.reset()
    return tuple(env.step((0, 0))[0] for _ in range(60))


def cloned(env):
    return pickle.loads(pickle.dumps(env))


def seeded(seed):
    env = decpomdp.gym_env("tiger", 60)
    env.reset(seed=seed)
    return env


def test_clones_differ_and_repeat_while_deep_copies_are_faithful():
    first, again, other = (
        [observations_heard(cloned(env)) for _ in range(3)] for env in map(seeded, (1, 1, 2))
    )
    assert first == again
    assert len({*first, *other, observations_heard(seeded(1))}) == 7
    for env in (seeded(1), seeded(None)):
        deep_copy = copy.deepcopy(env)
        cloned(env)
        assert observations_heard(deep_copy) == observations_heard(env)


@pytest.mark.skipif(not hasattr(multiprocessing.context, "ForkContext"), reason="it needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_clones_differ_and_repeat_across_forked_processes():
    def in_children(env):
        fork = multiprocessing.get_context("fork")
        results = fork.SimpleQueue()
        for _ in range(2):
            (
                child := fork.Process(target=lambda: results.put(observations_heard(cloned(env))))
            ).start()
            yield results.get()
            child.join()

    first = [*in_children(seeded(1))]
    assert first[0] != first[1]
    assert first == [*in_children(seeded(1))]


class CountingController:
    """Listens twice, and then opens the left door."""

    def reset(self):
        self.calls = 0

    def act(self, observation):
        self.calls += 1
        return int(self.calls > 2)


@pytest.mark.parametrize("planned", [True, False])
def test_envs_that_are_given_the_same_teammates_do_not_share_their_memory(planned):
    teammates = (
        decpomdp.solve("tiger", 3).policy.controllers()
        if planned
        else {"agent_1": CountingController()}
    )
    envs = [
        decpomdp.agent_env("tiger", 3, agent=0, teammates=teammates, accuracy=1.0) for _ in range(3)
    ]
    for env in envs:
        env.reset(seed=0)
    rewards = [[env.step(0)[1] for env in envs] for _ in range(3)]
    assert rewards[:2] == [[-2] * 3] * 2
    assert len({*rewards[2], -2}) == 2
    assert planned or teammates["agent_1"].calls == 3  # the first env plays the user's own
