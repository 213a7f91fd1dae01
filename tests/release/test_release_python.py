"""The names of docs/reference.md in 0.1.0: signatures, members, results and options."""

import inspect
import json
from pathlib import Path

import numpy as np
import pytest
from conftest import refused

import decpomdp

DEFAULTS = json.loads((Path(__file__).parent / "stored" / "defaults.json").read_text())
OPTIMUM = 5.1908125  # of tiger at horizon 3

NAMES = """Comparison Controller DecPomdpError Evaluation FiniteMemory Model Policy Solution aec_env
    agent_env as_policy bound compare evaluate gym_env learn load observation_coverage parallel_env
    solo_gains solve sweep vector_env"""

# Options that the release takes through **options are pinned by real calls.
SIGNATURES = {
    "load": "source, /, *, discount=None",
    "parallel_env": "model, horizon=None",
    "aec_env": "model, horizon=None",
    "gym_env": "model, horizon=None",
    "vector_env": "model, horizon=None, *, num_envs",
    "agent_env": "model, horizon=None, *, agent, teammates",
    "solve": """model, horizon, planner="anytime", *, seed=0, time_limit=None, memory_limit=4,
        target=None, progress=None""",
    "bound": "model, horizon, *, time_limit=None, memory_limit=4, effort=1, progress=None",
    "observation_coverage": "model, horizon, max_obs",
    "evaluate": "model, policy, horizon=None, *, episodes=None, seed=0, env=None",
    "solo_gains": "model, policy, horizon=None, *, seed=0",
    "as_policy": "model, policy, horizon=None",
    "learn": """model, horizon, learner="iql", *, seed=0, training_episodes=200_000, history=2,
        learning_rate=0.05, exploration=0.02""",
    "compare": """model, horizon, policies=None, *, planners=("anytime",), learners=(), seeds=(0,),
        episodes=None, reference=None, time_limit=None, diagnose=False, problem=None""",
    "sweep": "path, output, *, scheduler=None, processes=None, progress=None",
    "FiniteMemory": "probabilities, history=1, own_actions=False, one_hot=False",
    "Model.from_rules": """start, outcomes, *, actions, observations, states=(), agents=None,
        discount=1, state_name=str, max_states=200_000, scene=None""",
    "Model.from_arrays": """transitions, observation_probabilities, rewards, start, *, actions,
        observations, states=None, agents=None, discount=1""",
    "Policy.load": "path",
    "model.with_discount": "discount",
    "model.outcomes": "state, joint_action",
    "model.transition_matrix": "joint_action",
    "model.observation_matrix": "joint_action",
    "model.save": "path",
    "policy.controllers": "model=None",
    "policy.save": "path",
    "controller.reset": "",
    "controller.act": "observation",
    "comparison.save": "path",
}

MEMBERS = {
    "model": "agents states actions observations start discount expected_rewards fingerprint",
    "policy": "horizon settings",
    "solution": "policy value upper_bound gap optimal seconds settings stopped history details",
    "evaluation": "exact exact_deviation mean standard_error interval episodes agrees value memory",
    "memory": "probabilities history own_actions one_hot",
    "bound_result": "upper_bound parts seconds stopped",
    "coverage": "epsilon exact error_figure",
    "row": """problem horizon name exact mean standard_error low high agrees episodes seeds seed_low
        seed_high seed_deviation score gap memory seconds solo_gain reference upper_bound discount
        value""",
}


def listen(step, observations):
    return [1, 0, 0]


@pytest.fixture(scope="module")
def made():
    solution = decpomdp.solve("tiger", 3, "maa")
    comparison = decpomdp.compare("tiger", 2, planners=["maa"], episodes=10)
    return {
        "model": decpomdp.load("tiger"),
        "solution": solution,
        "policy": solution.policy,
        "controller": solution.policy.controllers()["agent_0"],
        "evaluation": decpomdp.evaluate("tiger", solution.policy),
        "memory": decpomdp.FiniteMemory(listen),
        "bound_result": decpomdp.bound("tiger", 3),
        "coverage": decpomdp.observation_coverage("tiger", 3, 1),
        "comparison": comparison,
        "row": comparison.rows[0],
    }


def test_names(made):
    assert set(NAMES.split()) <= set(decpomdp.__all__)
    assert all(hasattr(decpomdp, name) for name in [*NAMES.split(), "__version__"])
    assert issubclass(decpomdp.DecPomdpError, ValueError)
    for name in ("Model", "Policy", "Solution", "Controller", "Evaluation", "Comparison"):
        assert isinstance(made[name.lower()], getattr(decpomdp, name))


@pytest.mark.parametrize("name", SIGNATURES)
def test_signature(name, made):
    owner, _, member = name.partition(".")
    function = made[owner] if owner in made else getattr(decpomdp, owner)
    now = dict(inspect.signature(getattr(function, member) if member else function).parameters)
    order = list(now)
    then = inspect.signature(eval(f"lambda {' '.join(SIGNATURES[name].split())}: None"))
    for place, old in enumerate(then.parameters.values()):
        assert old.name in now
        new = now.pop(old.name)
        assert new.kind in (old.kind, new.POSITIONAL_OR_KEYWORD), old.name
        assert old.kind is old.KEYWORD_ONLY or order[place] == old.name
        assert old.default is old.empty or new.default == old.default, old.name
    for new in now.values():
        optional = new.default is not new.empty or new.kind in (new.VAR_POSITIONAL, new.VAR_KEYWORD)
        assert optional, new.name


@pytest.mark.parametrize("name", MEMBERS)
def test_members(name, made):
    assert [member for member in MEMBERS[name].split() if not hasattr(made[name], member)] == []


def test_what_a_model_gives(made):
    model = made["model"]
    assert model.agents == ("agent_0", "agent_1")
    assert model.states == ("tiger-left", "tiger-right")
    assert model.actions == (("listen", "open-left", "open-right"),) * 2
    assert model.observations == (("hear-left", "hear-right"),) * 2
    assert model.start.tolist() == [0.5, 0.5]
    assert (model.discount, model.with_discount(0.5).discount) == (1, 0.5)
    assert (model.expected_rewards.shape, model.expected_rewards[4].tolist()) == ((9, 2), [-50, 20])
    assert model.transition_matrix(0).toarray() == pytest.approx(np.eye(2))
    heard = model.observation_matrix((0, 0)).toarray()[0]
    assert heard == pytest.approx([0.7225, 0.1275, 0.1275, 0.0225])
    first = model.outcomes("tiger-left", ("listen", "listen"))[0]
    assert first == model.outcomes(0, 0)[0]
    assert tuple(first) == (first.next_state, first.observation, first.probability, first.reward)
    assert tuple(first) == pytest.approx((0, 0, 0.7225, -2))


def test_what_results_hold(made):
    solution, evaluation = made["solution"], made["evaluation"]
    values = [solution.value, solution.upper_bound, solution.history[-1][1], evaluation.exact]
    assert [*values, made["bound_result"].upper_bound] == pytest.approx([OPTIMUM] * 5)
    assert (solution.optimal, solution.stopped, solution.gap) == (True, "optimal", 0)
    assert (evaluation.episodes, evaluation.agrees) == (10_000, True)
    assert evaluation.interval[0] < evaluation.mean < evaluation.interval[1]
    assert {"mdp", "pomdp", "reveal"} <= set(made["bound_result"].parts)
    epsilon, exact, error_figure = made["coverage"]
    assert (epsilon, exact, error_figure) == (pytest.approx(0.25), True, pytest.approx(816.75))
    assert "work" in decpomdp.solve("tiger", 3).details
    assert {"mean_covered", "least_covered"} <= set(decpomdp.solve("tiger", 3, "imbdp").details)
    assert decpomdp.solve("tiger", 6, target=-100).stopped == "target"


@pytest.mark.parametrize("function", [decpomdp.solve, decpomdp.bound])
def test_progress(function):
    seen = []
    function("box_pushing", 20, time_limit=0.5, progress=seen.append)
    assert seen
    assert all(0 <= status.done <= 1 and status.value <= status.upper_bound for status in seen)


@pytest.mark.parametrize("name", DEFAULTS["problems"])
def test_a_problem_takes_its_parameters(name):
    given = decpomdp.load(name, **DEFAULTS["problems"][name])
    assert given.fingerprint == decpomdp.load(name.replace("_", "-")).fingerprint


@pytest.mark.parametrize("name", DEFAULTS["planners"])
def test_a_planner_takes_its_options(name):
    options = DEFAULTS["planners"][name]
    shared = {"seed": 0, "time_limit": None, "memory_limit": 4, "target": None, "discount": 1}
    settings = options | shared | {"planner": name}
    for given in ({}, options):
        solution = decpomdp.solve("tiger", 2, name, **given)
        assert settings.items() <= dict(solution.settings).items()
        assert settings.items() <= dict(solution.policy.settings).items()


@pytest.mark.parametrize("name", DEFAULTS["learners"])
def test_a_learner_takes_its_options(name):
    assert decpomdp.learn("tiger", 2, name, **DEFAULTS["learners"][name]).horizon == 2


@pytest.mark.parametrize(
    ("options", "shape"),
    [
        ({}, ()),
        ({"observation": "one_hot"}, (3 + 3,)),
        ({"observation": "one_hot", "history": 2, "own_actions": True}, (2 * (3 + 3) + 3,)),
    ],
)
def test_the_options_for_callables(options, shape):
    def act(observation):
        assert np.shape(observation) == shape
        return 0

    team = {"agent_0": act, "agent_1": act}
    assert decpomdp.evaluate("tiger", team, 2, episodes=2, **options).exact is None
    assert decpomdp.as_policy("tiger", team, 2, **options).horizon == 2
    options = options | {"deterministic": True}
    assert decpomdp.evaluate("tiger", team, 2, **options).exact == pytest.approx(-4)
    assert set(decpomdp.solo_gains("tiger", team, 2, **options)) == set(team)
    table = decpomdp.compare("tiger", 2, {"own": team}, planners=["maa"], episodes=2, **options)
    assert [row.name for row in table.rows] == ["random", "own", "maa"]
    assert table.rows[1].exact == pytest.approx(-4)


def test_every_kind_of_policy_and_env():
    class Listener:
        def reset(self):
            pass

        def act(self, observation):
            return 0

    for policy in (
        {"agent_0": Listener(), "agent_1": Listener()},
        decpomdp.FiniteMemory(listen),
        decpomdp.FiniteMemory(lambda step, seen, done: [1, 0, 0], own_actions=True),
        decpomdp.FiniteMemory(lambda batch: np.tile([1, 0, 0], (len(batch), 1)), one_hot=True),
    ):
        for env in (None, True, decpomdp.parallel_env("tiger", 2)):
            found = decpomdp.evaluate("tiger", policy, 2, episodes=2, env=env, deterministic=True)
            assert (found.exact, found.mean) == pytest.approx((-4, -4))


@pytest.mark.parametrize("suffix", ["csv", "json", "md", "tex", "png", "svg", "pdf"])
def test_comparisons_add_print_and_save(suffix, made, tmp_path):
    both = made["comparison"] + made["comparison"]
    both.save(tmp_path / f"table.{suffix}")
    assert (tmp_path / f"table.{suffix}").stat().st_size
    assert len(both.rows) == 4
    assert "maa" in str(both)


def test_bad_input_is_refused():
    for function in (decpomdp.parallel_env, decpomdp.solve):
        with refused("misspelt"):
            function("tiger", 2, misspelt=1)
    with refused("misspelt"):
        decpomdp.load("misspelt")
