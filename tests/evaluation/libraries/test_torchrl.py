"""TorchRL's and BenchMARL's policies. Values are compared with those libraries' own episodes."""

import numpy as np
import pytest
from conftest import refused

import decpomdp

torch = pytest.importorskip("torch", reason="needs the torchrl extra")
envs = pytest.importorskip("torchrl.envs", reason="needs the torchrl extra")
modules = pytest.importorskip("torchrl.modules")
nn = pytest.importorskip("tensordict.nn")
pytestmark = pytest.mark.filterwarnings("ignore")

HORIZON = 3
SEEN, FEATURES = ("agent", "observation"), ("agent", "features")
LOGITS, ACTION = ("agent", "logits"), ("agent", "action")


def sharpen(policy):
    """Large weights, so that every input matters."""
    torch.manual_seed(0)
    for weights in policy.parameters():
        torch.nn.init.normal_(weights, std=2 / weights.shape[-1] ** 0.5)


def assert_earned(problem, policy, env, group, horizon=HORIZON, greedy=False):
    team = decpomdp.from_torchrl(policy, env)
    found = decpomdp.evaluate(problem, team, episodes=500)
    kind = envs.ExplorationType.DETERMINISTIC if greedy else envs.ExplorationType.RANDOM
    with torch.no_grad(), envs.set_exploration_type(kind):
        episodes = [env.rollout(horizon, policy) for _ in range(300)]
    returns = [episode["next", group, "reward"][..., 0, 0].sum().item() for episode in episodes]
    assert found.agrees
    assert abs(np.mean(returns) - found.exact) <= 4 * found.exact_deviation / 300**0.5 + 1e-4
    return team


def tiger_env(*transforms):
    env = decpomdp.parallel_env("tiger", HORIZON, observation="one_hot")
    wrapped = envs.PettingZooWrapper(env, categorical_actions=True, seed=0)
    return envs.TransformedEnv(wrapped, envs.Compose(*transforms))


def actor(*layers):
    policy = modules.ProbabilisticActor(
        nn.TensorDictSequential(*layers),
        in_keys=[LOGITS],
        out_keys=[ACTION],
        distribution_class=torch.distributions.Categorical,
    )
    sharpen(policy)
    return policy


def perceptron(centralised=False):
    network = modules.MultiAgentMLP(7, 3, 2, centralized=centralised, share_params=False, depth=1)
    return actor(nn.TensorDictModule(network, [SEEN], [LOGITS]))


def test_a_feedforward_policy_is_copied_as_it_stands():
    policy = perceptron()
    team = assert_earned("tiger", policy, tiger_env(), "agent")
    before = decpomdp.evaluate("tiger", team, episodes=2).exact
    for weights in policy.parameters():
        torch.nn.init.zeros_(weights)
    assert decpomdp.evaluate("tiger", team, episodes=2).exact == before
    with refused("trained at horizon 3"):
        decpomdp.evaluate("tiger", team, 2)
    with refused("is for agents with"):
        decpomdp.evaluate("broadcast", team)


class InGroup(nn.TensorDictModuleBase):
    """TorchRL's recurrent modules know no agents, so they are given the group as their batch."""

    def __init__(self, module):
        super().__init__()
        self.module = module
        self.in_keys = [("agent", key) for key in module.in_keys]
        self.out_keys = [FEATURES, *(("next", "agent", key) for _, key in module.out_keys[1:])]

    def forward(self, data):
        group = data["agent"].clone()
        group["is_init"] = data["is_init"].unsqueeze(-2).expand(*group.shape, 1)
        group = self.module(group)
        for outer, inner in zip(self.out_keys, self.module.out_keys, strict=True):
            data[outer] = group[inner]
        return data


@pytest.mark.parametrize(("kind", "held"), [("GRUModule", "h"), ("LSTMModule", "hc")])
def test_torchrls_recurrent_modules(kind, held):
    from torchrl.data import Composite, Unbounded

    recurrent = getattr(modules, kind)(
        input_size=7,
        hidden_size=8,
        in_keys=["observation", *held],
        out_keys=["features", *(("next", key) for key in held)],
    )
    blank = Composite(agent=Composite({key: Unbounded((2, 1, 8)) for key in held}, shape=(2,)))
    env = tiger_env(envs.InitTracker(), envs.TensorDictPrimer(blank, reset_key="_reset"))
    head = nn.TensorDictModule(torch.nn.Linear(8, 3), [FEATURES], [LOGITS])
    assert_earned("tiger", actor(InGroup(recurrent), head), env, "agent")


def test_what_is_no_decentralised_policy_of_our_observations_is_refused():
    with refused("reads its teammates'"):
        decpomdp.from_torchrl(perceptron(centralised=True), tiger_env())
    scaled = envs.ObservationNorm(0.5, 2.0, in_keys=[SEEN])
    with refused("a transform of env changes what agent_0 observes"):
        decpomdp.from_torchrl(perceptron(), tiger_env(scaled))
    with refused("env must be one PettingZooWrapper"):
        decpomdp.from_torchrl(perceptron(), decpomdp.parallel_env("tiger", HORIZON))


def experiment(problem, horizon, algorithm, model, folder, **settings):
    benchmarl = pytest.importorskip("benchmarl", reason="needs the benchmarl extra")
    config = benchmarl.experiment.ExperimentConfig.get_from_yaml()
    config.evaluation, config.create_json, config.loggers = False, False, []
    config.save_folder, config.max_n_frames, config.off_policy_memory_size = str(folder), 60, 600
    for kind in ("on", "off"):
        setattr(config, f"{kind}_policy_collected_frames_per_batch", 60)
        setattr(config, f"{kind}_policy_n_envs_per_worker", 2)
    config.on_policy_n_minibatch_iters = config.off_policy_n_optimizer_steps = 1
    vars(config).update(settings)
    return benchmarl.experiment.Experiment(
        decpomdp.benchmarl_task(problem, horizon, own_actions=True),
        getattr(benchmarl.algorithms, f"{algorithm}Config").get_from_yaml(),
        getattr(benchmarl.models, f"{model}Config").get_from_yaml(),
        0,
        config,
        benchmarl.models.MlpConfig.get_from_yaml(),
    )


@pytest.mark.parametrize(
    ("problem", "horizon", "algorithm", "model"),
    [("tiger", 3, "Mappo", "Gru"), ("tiger", 3, "Qmix", "Lstm"), ("trade_comm", 4, "Ippo", "Mlp")],
)
def test_benchmarls_policies(problem, horizon, algorithm, model, tmp_path):
    run = experiment(problem, horizon, algorithm, model, tmp_path, checkpoint_at_end=True)
    assert problem == "trade_comm" or "state" in run.state_spec
    run.run()
    again = type(run).reload_from_file(str(next(tmp_path.rglob("checkpoint_*.pt"))))
    teams = [decpomdp.from_torchrl(trial.policy, trial.test_env) for trial in (run, again)]
    values = [decpomdp.evaluate(problem, team, episodes=2).exact for team in teams]
    assert values[0] == pytest.approx(values[1])
    sharpen(again.policy)
    group = next(iter(again.group_map))
    assert_earned(problem, again.policy, again.test_env, group, horizon, algorithm == "Qmix")


def test_benchmarls_mask_that_only_lowers_logits_counts_as_a_mask(tmp_path):
    run = experiment("tiny_hanabi", 2, "Masac", "Mlp", tmp_path)
    found = decpomdp.evaluate("tiny_hanabi", decpomdp.from_torchrl(run.policy, run.test_env))
    assert found.agrees
