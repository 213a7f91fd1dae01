"""Checking the state graph against whole episodes in the env itself.

These rollouts use no copies and read no attributes, so they find what the search for aliases cannot
see. Some of their steps get a paired test, first those that the graph finds unlikely. A time limit
shows at the last step alone, so some rollouts are steered to be in each state at that step.
"""

from typing import NamedTuple

from decpomdp.envs.builders.exploring.empirical_mdp import EmpiricalMdp
from decpomdp.envs.builders.exploring.explorer import MIN_PAIRED_TRIALS, Explorer
from decpomdp.envs.builders.exploring.jobs import SeriesJob
from decpomdp.envs.builders.exploring.paired_tests import SuspectStep, run_paired_tests
from decpomdp.envs.builders.exploring.records import (
    ActionTuple,
    KeyedState,
    Route,
    TrialResult,
    same_reward,
)
from decpomdp.envs.builders.exploring.stepping import StartOver

STEP_BUDGET = 6000  # for the ordinary rollouts, and again for the steered ones
MIN_EPISODES = 30
MAX_EPISODES = 1500
MIN_PAIRED_TESTS = 16
MAX_PAIRED_TESTS = 100
PAIRED_TEST_SHARE = 0.1  # of the samples, which sets the number of tests between those limits
MAX_COPY_CHECKS = 3  # suspects whose trials in copies are confirmed in the env itself
EPSILONS = (0.0, 0.2, 1.0, 1.0)  # an episode's share of random actions; the rest are greedy
MAX_UNKNOWN_STARTS = 0.2  # a larger share is no accident, if few were expected


class ScoredStep(NamedTuple):
    """A step of a rollout, with what the graph makes of its outcome."""

    step: SuspectStep
    likelihood: float  # the outcome's probability, divided by that of a typical outcome of its row
    deterministic: bool  # whether the graph takes the row to have just one outcome


def check_by_rollouts(explorer: Explorer) -> bool:
    """Return whether all that happened in the rollouts is possible in the graph.

    It sets `explorer.hidden_noise` if a step that seemed deterministic had another outcome.
    """
    scored, all_starts_known = _roll_out(explorer)
    affordable = int(PAIRED_TEST_SHARE * explorer.samples / 2 / MIN_PAIRED_TRIALS)
    half = min(max(affordable, MIN_PAIRED_TESTS), MAX_PAIRED_TESTS) // 2
    # Half of the tests go to the most surprising steps, and half to a random sample of the rest.
    scored.sort(key=lambda score: (not score.deterministic, score.likelihood))
    rest = scored[half:]
    chosen = scored[:half] + explorer.rng.sample(rest, min(half, len(rest)))
    run_paired_tests(explorer, [score.step for score in chosen])
    impossible = [score.step for score in chosen[:MAX_COPY_CHECKS] if score.likelihood == 0]
    explorer.check_copies(impossible)
    explorer.hidden_noise |= any(score.deterministic for score in scored)
    return all_starts_known and all(score.likelihood > 0 for score in scored)


def _roll_out(explorer: Explorer) -> tuple[list[ScoredStep], bool]:
    """Play the rollouts. Return their scored steps, and whether the graph knew every start."""
    graph, rng, runner = explorer.graph, explorer.rng, explorer.runner
    mdp = EmpiricalMdp(graph)
    expanded = [node for node in graph.nodes.values() if node.rows]
    ordinary_episodes = min(max(STEP_BUDGET // graph.horizon, MIN_EPISODES), MAX_EPISODES)
    prefixes = [  # a third of the ordinary episodes first go to some known state
        rng.choice(expanded).route() if expanded and episode % 3 == 0 else ()
        for episode in range(ordinary_episodes)
    ]
    steps_per_steered_episode = graph.horizon + len(mdp.rows) / max(len(expanded), 1)
    prefixes += mdp.routes_to_last_step(int(STEP_BUDGET / steps_per_steered_episode), rng)

    def epsilon_greedy(state: KeyedState, step: int) -> ActionTuple:
        if rng.random() > epsilon and (greedy := mdp.greedy_actions(state, step)):
            return rng.choice(greedy)
        return runner.random_joint_action(state, rng)

    scored, start_is_known, routes_to_last_step = [], [], []
    for episode, prefix in enumerate(prefixes):
        explorer.update(episode / len(prefixes), "checks")
        epsilon = rng.choice(EPSILONS)
        for route, joint_action, trial in runner.episode(
            prefix, epsilon_greedy, graph.horizon, rng
        ):
            if joint_action is not None:
                scored.append(_score(explorer, route, joint_action, trial))
            elif not prefix:
                start_is_known.append(trial.successor in graph.starts)
            if episode >= ordinary_episodes and len(route) == graph.horizon:
                routes_to_last_step.append(route)

    unknown_starts = 1 - sum(start_is_known) / len(start_is_known)
    too_many = unknown_starts > MAX_UNKNOWN_STARTS + 3 * explorer.unseen_starts
    if runner.strategy.new_env_per_reset and too_many:  # later resets differ on purpose
        raise StartOver(runner.strategy._replace(new_env_per_reset=False))
    scored += _try_every_action(explorer, routes_to_last_step)
    return [*filter(None, scored)], all(start_is_known)


def _try_every_action(explorer: Explorer, routes: list[Route]) -> list[ScoredStep | None]:
    jobs = []
    for route in routes:
        joint_actions = [*explorer.graph.joint_actions(route[-1].state)]
        seeds = explorer.new_seeds(len(joint_actions))
        jobs.append(SeriesJob(route, [*zip(joint_actions, seeds, strict=True)]))
    return [
        _score(explorer, job.route, joint_action, trial)
        for job, result in zip(jobs, explorer.run(jobs, "checks"), strict=True)
        for (joint_action, _), trial in zip(job.steps, result.trials, strict=False)
    ]


def _score(
    explorer: Explorer, route: Route, joint_action: ActionTuple, trial: TrialResult
) -> ScoredStep | None:
    """Score a step, unless it is deterministic and went as expected, or the graph lacks its row."""
    graph = explorer.graph
    node = graph.nodes.get(route[-1].state)
    if node is None or node.depth >= len(route) or joint_action not in node.rows:
        return None  # an earlier step was unlikely
    counts = node.rows[joint_action]
    # At the last step only rewards count, as the env's time limit may end the episode.
    is_last_step = len(route) == graph.horizon
    matching_trials = sum(
        stats.count
        for successor, stats in counts.items()
        if is_last_step or successor == trial.successor
        if stats.squared_deviations
        or same_reward(stats.mean_reward, trial.reward, graph.largest_reward)
    )
    deterministic = not explorer.may_be_random(counts)
    if deterministic and matching_trials:
        return None
    likelihood = matching_trials * counts.trials / sum(stats.count**2 for stats in counts.values())
    return ScoredStep(SuspectStep(route, joint_action), likelihood, deterministic)
