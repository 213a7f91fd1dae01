"""A model's rules from a user's env. docs/your-own-env.md gives the method and its limits."""

import contextlib
import random
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from decpomdp.core import limits
from decpomdp.core.errors import check_seed, flag, unknown, whole_number
from decpomdp.core.processes import MOST_PROCESSES, cores
from decpomdp.core.progress import Update, progress_bar
from decpomdp.envs.models.exploring.chart import Chart, Node
from decpomdp.envs.models.exploring.checks import check
from decpomdp.envs.models.exploring.prober import Prober
from decpomdp.envs.models.exploring.snapshots import global_generators_kept
from decpomdp.envs.models.exploring.survey import Survey
from decpomdp.envs.models.exploring.turns import told_by_waiting
from decpomdp.envs.models.exploring.walker import StartOver
from decpomdp.envs.models.exploring.workers import Workers
from decpomdp.envs.models.native import TEAM_REWARDS, Native
from decpomdp.envs.models.rules import Result, check_function
from decpomdp.envs.models.values import text_of

MANY_UNSEEN = 0.02  # of the starts: a plan may then do notably worse than the model says

BELIED = "the env is random in spite of deterministic=True, so the model is estimated"
MANY_STARTS = "some {:.0%} of resets lead to starts that were never met; raise samples"
SAME_NOISE = (
    "the env's reset gives a generator the same seed every time, so its episodes share their "
    "noise; in the model, the noise is fresh"
)
TIMING = (
    "in the model, {} knows how many moves it has waited, which its own observations may not tell. "
    "A plan can signal by that, and so earn more than any team that does not count the moves"
)


class Options(NamedTuple):
    samples: int
    processes: int
    deterministic: bool


class Findings(NamedTuple):
    rules: dict[str, Any]  # the arguments of Model.from_rules
    native: Native
    estimated: bool
    warnings: list[str]


def explore(
    make_env: Callable[[], Any],
    horizon: int,
    key: Callable[[Any], Any] | None,
    team_reward: str,
    deterministic: bool,
    seed: int,
    samples: int,
    max_states: int,
    processes: int | None,
) -> Findings:
    check_function("make_env", make_env)
    if key is not None:
        check_function("state", key, "env")
    if team_reward not in TEAM_REWARDS:
        raise unknown("team_reward", team_reward, TEAM_REWARDS)
    flag("deterministic", deterministic)
    horizon, samples = limits.check_horizon(horizon), whole_number("samples", samples)
    max_states = whole_number("max_states", max_states, 1, limits.STATES)
    processes = cores() if processes is None else processes
    whole_number("processes", processes, 1, MOST_PROCESSES)
    rng = random.Random(check_seed(seed))
    with (
        global_generators_kept(),
        progress_bar("exploring") as update,
        contextlib.closing(Prober(make_env, key, team_reward)) as prober,
    ):
        chart = Chart([*map(len, prober.actions)], horizon, max_states)
        limits.check_shape(1, chart.actions, ())
        prober.choose_method(rng)
        options = Options(samples, int(processes), deterministic)
        survey, as_charted = _survey(prober, chart, options, rng, update)
        random_steps = any(tally.varies for _, _, tally in survey.chart.rows())
        same_noise = random_steps and prober.ignores_seeds()
    sure = as_charted and not (random_steps or survey.noisy or survey.chart.starts.varies)
    timing = prober.driver.turns and told_by_waiting(survey.chart)
    doubts = {
        BELIED: deterministic and not sure,
        SAME_NOISE: same_noise,
        MANY_STARTS.format(survey.unseen_starts): survey.unseen_starts > MANY_UNSEEN,
        TIMING.format(timing and prober.driver.agents[timing[0]]): timing,
    }
    warnings = [message for message, holds in doubts.items() if holds]
    return _findings(survey.chart, prober, not (deterministic and sure), warnings)


def _survey(
    prober: Prober, chart: Chart, options: Options, rng: random.Random, update: Update
) -> tuple[Survey, bool]:
    """Also whether plain episodes went just as the chart has it."""
    with contextlib.closing(Workers(prober, options.processes)) as workers:
        try:
            survey = Survey(chart, workers, options.samples, rng, update)
            survey.sample_starts()
            survey.expand()
            while True:
                noisy = survey.noisy
                survey.sample_steps()
                as_charted = check(survey, thorough=options.deterministic)
                if survey.noisy == noisy:
                    return survey, as_charted
        except StartOver as error:
            (prober.method,) = error.args
    prober.renew()
    blank = Chart(chart.actions, chart.horizon, chart.max_states)
    blank.observations = chart.observations  # the prober reports each only once
    return _survey(prober, blank, options, rng, update)


def _findings(chart: Chart, prober: Prober, estimated: bool, warnings: list[str]) -> Findings:
    tallies = [chart.starts, *(tally for _, _, tally in chart.rows())]
    seen = zip(*{arrival.seen for tally in tallies for arrival in tally}, strict=True)
    texts = [sorted(set(own), key=lambda text: (len(text), text)) for own in seen]
    names = [[*map(text_of, own)] for own in prober.actions]
    indices = [{name: index for index, name in enumerate(own)} for own in names]
    openings: dict[Node, dict[tuple[str, ...], int]] = {}
    for arrival, count in chart.starts.items():
        openings.setdefault(chart.nodes[arrival.state], {})[arrival.seen] = count.times
    keys = Counter(state.key for state in chart.nodes)

    def outcomes(node: Node, actions: tuple[str, ...]) -> Iterator[Result]:
        tally = node.rows[tuple(map(dict.__getitem__, indices, actions))]
        trials = tally.trials
        for arrival, count in tally.items():
            yield chart.nodes[arrival.state], arrival.seen, count.times / trials, count.reward

    def legal(node: Node, agent: int) -> list[str]:
        return [names[agent][own] for own in chart.allowed(node.state, agent)]

    def state_name(node: Node) -> str:
        """States with one key differ in their masks."""
        return node.state.key + f" ({node.number})" * (keys[node.state.key] > 1)

    rules = {
        "start": _shares({node: sum(own.values()) for node, own in openings.items()}),
        "outcomes": outcomes,
        "actions": names,
        "observations": texts,
        "first_observations": lambda node: _shares(openings[node]),
        "terminal": lambda node: not node.rows,
        "legal": legal,
        "agents": prober.driver.agents,
        "state_name": state_name,
        "max_states": chart.max_states,
    }
    values = tuple(
        tuple(chart.observations[agent, text] for text in own) for agent, own in enumerate(texts)
    )
    native = Native(
        prober.driver.agents, prober.actions, values, prober.team_reward, prober.driver.turns
    )
    return Findings(rules, native, estimated, warnings)


def _shares(counts: dict[Any, int]) -> dict[Any, float]:
    total = sum(counts.values())
    return {key: count / total for key, count in counts.items()}
