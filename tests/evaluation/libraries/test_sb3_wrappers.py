"""Each value is compared with episodes through the wrappers, where the model's predict acts."""

import copy

import gymnasium
import numpy as np
import pytest
from conftest import built_in, refused
from user_envs import Doors

import decpomdp

sb3 = pytest.importorskip("stable_baselines3", reason="needs the sb3 extra")
contrib = pytest.importorskip("sb3_contrib", reason="needs the sb3 extra")
supersuit = pytest.importorskip("supersuit", reason="needs the sb3 extra")
torch = pytest.importorskip("torch")
vec = sb3.common.vec_env
pytestmark = pytest.mark.filterwarnings("default")

HORIZON, COPIES = 4, 8


def team_env(inner=lambda env: env, outer=lambda env: env, horizon=HORIZON, **options):
    env = decpomdp.parallel_env("tiger", horizon, **{"observation": "one_hot"} | options)
    env.reset(seed=0)
    agents = supersuit.pettingzoo_env_to_vec_env_v1(inner(env))
    return outer(supersuit.concat_vec_envs_v1(agents, COPIES, base_class="stable_baselines3"))


def trained(env, algorithm=sb3.PPO, policy="MlpPolicy", steps=17):
    """Briefly; then its weights are made large, so that every input matters."""
    torch.manual_seed(1)
    np.random.seed(1)  # noqa: NPY002
    learner = algorithm(policy, env, n_steps=steps, batch_size=steps, n_epochs=1).learn(1)
    for name, weights in learner.policy.named_parameters():
        torch.nn.init.normal_(weights, std=0.0 if "bias" in name else 3 / weights.shape[-1] ** 0.5)
    return learner


def assert_earned(exact, learner, env, episodes=4000, masks=False):
    normaliser = vec.unwrap_vec_normalize(env)
    if normaliser:
        normaliser.training = normaliser.norm_reward = False
    seen, state, ended = env.reset(), None, np.ones(env.num_envs, bool)
    sums, returns = np.zeros(env.num_envs), []
    while len(returns) < episodes:
        options = {"action_masks": np.stack(env.env_method("action_masks"))} if masks else {}
        actions, state = learner.predict(seen, state, ended, **options)
        seen, rewards, ended, _ = env.step(actions)
        ended, sums = ended.astype(bool), sums + rewards
        returns += sums[::2][ended[::2]].tolist()  # the two agents of a team earn the same
        sums[ended] = 0
    assert abs(np.mean(returns) - exact) < 4 * np.std(returns) / len(returns) ** 0.5


def exact(learner, model="tiger", horizon=HORIZON, **options):
    found = decpomdp.evaluate(model, learner, horizon, episodes=200, **options)
    assert found.agrees
    return found.exact


def reloaded(learner, folder, env=None):
    learner.save(folder / "learner")
    return type(learner).load(folder / "learner", env=env)


WRAPPERS = {
    "VecNormalize": {"outer": vec.VecNormalize},
    "VecFrameStack": {"outer": lambda env: vec.VecFrameStack(env, 3)},
    "frame_stack": {"inner": lambda env: supersuit.frame_stack_v1(env, 2)},
    "agent_indicator": {"inner": supersuit.agent_indicator_v0},
    "all": {
        "inner": supersuit.agent_indicator_v0,
        "outer": lambda env: vec.VecNormalize(vec.VecFrameStack(vec.VecMonitor(env), 2)),
        "own_actions": True,
    },
}


@pytest.mark.parametrize("name", WRAPPERS)
def test_a_wrapped_model_has_the_value_that_it_earns(name, tmp_path):
    learner = trained(team_env(**WRAPPERS[name]))
    value, env = exact(learner), team_env(**WRAPPERS[name])
    with refused("load\\(path, env=wrapped, force_reset=False\\)"):
        exact(reloaded(learner, tmp_path))
    if normaliser := learner.get_vec_normalize_env():
        with refused("a new VecNormalize"):
            exact(reloaded(learner, tmp_path, env))
        with refused("trained under VecNormalize"):
            exact(reloaded(learner, tmp_path, env.venv))
        normaliser.save(tmp_path / "statistics")
        env = vec.VecNormalize.load(tmp_path / "statistics", env.venv)
    assert exact(reloaded(learner, tmp_path, env)) == pytest.approx(value)
    assert_earned(value, learner, env)


def test_judging_a_model_does_not_disturb_its_training():
    def then(judge):
        learner = trained(team_env(**WRAPPERS["all"]))
        judge(learner)
        env = learner.get_env()
        return [copy.deepcopy(env.step(np.zeros(2 * COPIES, int))[:2]) for _ in range(9)]

    np.testing.assert_equal(then(exact), then(lambda _: None))


def test_a_plain_model_needs_no_env_and_its_claimed_encoding_is_checked(tmp_path):
    learner = trained(team_env(history=2), steps=16)
    with refused('If none did, say so by passing observation="one_hot", history=2. Otherwise'):
        exact(reloaded(learner, tmp_path))
    found = exact(reloaded(learner, tmp_path), observation="one_hot", history=2)
    assert found == pytest.approx(exact(learner))
    assert_earned(exact(learner), learner, learner.get_env())
    for policy in (learner, reloaded(learner, tmp_path)):
        with refused("history=2|no env of ours gives"):
            exact(policy, observation="one_hot", own_actions=True)


@pytest.mark.parametrize("horizon", [1, 3, 7])
def test_another_horizon_is_refused_even_where_the_sizes_fit(horizon, tmp_path):
    learner = trained(team_env(history=2), steps=16)
    for policy in (learner, reloaded(learner, tmp_path)):
        with refused(f"at horizon {horizon}"):
            exact(policy, horizon=horizon)


@pytest.mark.parametrize("options", [{}, {"history": 2, "own_actions": True}], ids=str)
def test_a_model_from_an_env_without_a_horizon(options, tmp_path):
    learner = trained(team_env(horizon=np.inf, max_cycles=HORIZON, **options))
    assert_earned(exact(learner), learner, team_env(horizon=np.inf, max_cycles=HORIZON, **options))
    model = built_in("tiger", discount=0.5)
    for policy in (learner, reloaded(learner, tmp_path)):
        found = exact(policy, model, np.inf, observation="one_hot", **options)
        assert found == pytest.approx(exact(learner, model, 60))


def test_index_observations_serve_any_horizon():
    learner = trained(team_env(observation="index"))
    assert_earned(exact(learner, horizon=6), learner, team_env(horizon=6, observation="index"))


def test_recurrent_ppo_has_the_value_that_it_earns(tmp_path):
    learner = trained(team_env(own_actions=True), contrib.RecurrentPPO, "MlpLstmPolicy", 16)
    found = exact(reloaded(learner, tmp_path), observation="one_hot", own_actions=True)
    assert found == pytest.approx(exact(learner))
    assert_earned(exact(learner), learner, learner.get_env())


def alone(model, horizon, wrapper=lambda env: env, **options):
    """The second agent's env, and its teammate."""
    mates = decpomdp.solve(model, horizon, "baga").policy

    def make():
        teammates = mates.controllers()
        return wrapper(decpomdp.agent_env(model, horizon, agent=1, teammates=teammates, **options))

    env = vec.DummyVecEnv([make] * COPIES)
    env.seed(0)
    return env, mates


@pytest.mark.parametrize("masker", [False, True])
def test_maskable_ppo_has_the_value_that_it_earns(masker, tmp_path):
    """The masker forbids more than the model does."""
    model = built_in("tiger" if masker else "tiny_hanabi")

    def wrapper(env):
        from sb3_contrib.common.wrappers import ActionMasker

        return ActionMasker(env, lambda _: np.array([True, True, False])) if masker else env

    env, mates = alone(model, 2, wrapper)
    learner = trained(env, contrib.MaskablePPO)
    value = exact([mates, learner], model, 2)
    with refused("takes masks"):
        exact([mates, reloaded(learner, tmp_path)], model, 2)
    again = exact([mates, reloaded(learner, tmp_path, env)], model, 2, observation="index")
    assert again == pytest.approx(value)
    assert_earned(value, learner, env, 2000, masks=True)


def test_a_model_without_masks_is_not_given_any():
    model = built_in("tiny_hanabi")
    env, mates = alone(model, 2)
    with refused("may not take action"):
        exact([mates, sb3.PPO("MlpPolicy", env)], model, 2)


def test_a_normalising_wrapper_that_has_lost_its_statistics_is_refused(tmp_path):
    def make():
        wrapper = gymnasium.wrappers.NormalizeObservation
        return alone("tiger", HORIZON, wrapper, observation="one_hot")[0]

    with refused("has a new NormalizeObservation"):
        exact(reloaded(trained(make()), tmp_path, make()))


def test_gymnasiums_wrappers_count_too():
    wrappers = gymnasium.wrappers

    def wrapper(env):
        return wrappers.FlattenObservation(wrappers.FrameStackObservation(env, 2))

    env, mates = alone("tiger", HORIZON, wrapper, observation="one_hot")
    learner = trained(env)
    assert_earned(exact([mates, learner]), learner, env, 2000)


class Telling(gymnasium.ObservationWrapper):
    def observation(self, observation):
        return np.append(observation[:-1], self.unwrapped.state()[0])


@pytest.mark.parametrize(
    ("wrapper", "message"),
    [
        (Telling, "show what the agent does not observe"),
        (lambda env: gymnasium.wrappers.TransformAction(env, lambda act: 2 - act, None), "change"),
        (lambda env: gymnasium.wrappers.TimeLimit(env, 2), "end each episode after 2 steps"),
    ],
)
def test_wrappers_that_change_the_problem_are_refused(wrapper, message):
    env, mates = alone("tiger", HORIZON, wrapper, observation="one_hot")
    with refused(message):
        exact([mates, trained(env)])


class Signs(Doors):
    """An env that is not ours, in which both agents have the same spaces."""

    possible_agents, render_mode, metadata = ["scout", "walker"], None, {}

    def observation_space(self, agent):
        return gymnasium.spaces.Box(0, 3, (1,))

    def action_space(self, agent):
        return gymnasium.spaces.Discrete(2)

    def observe(self, hint, sign):
        return {"scout": np.float32([hint]), "walker": np.float32([sign])}

    def step(self, actions):
        return super().step({name: 2 + door if self.time else 1 for name, door in actions.items()})


def test_a_users_env_under_vec_normalize(tmp_path):
    agents = supersuit.pettingzoo_env_to_vec_env_v1(Signs())
    env = vec.VecNormalize(supersuit.concat_vec_envs_v1(agents, 1, base_class="stable_baselines3"))
    learner, model = trained(env), decpomdp.Model.from_env(Signs, 3, samples=20_000)
    with refused("trained under a wrapper"):
        exact(reloaded(learner, tmp_path), model, 3, observation="native")
    assert_earned(exact(learner, model, 3, observation="native"), learner, env, 1000)
