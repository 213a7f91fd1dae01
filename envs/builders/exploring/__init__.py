"""Model.from_env: a model of a user's env. docs/your-own-env.md gives the method and its limits."""

import contextlib
import random
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from decpomdp.core import limits
from decpomdp.core.errors import (
    DecPomdpError,
    check_function,
    check_seed,
    flag,
    unknown,
    whole_number,
)
from decpomdp.core.processes import MOST_PROCESSES, cores
from decpomdp.core.progress import Update, progress_bar
from decpomdp.envs.builders.exploring.chart import Chart, Node
from decpomdp.envs.builders.exploring.checks import check
from decpomdp.envs.builders.exploring.held_out import HeldOutRules, hold_out, shares
from decpomdp.envs.builders.exploring.prober import Prober
from decpomdp.envs.builders.exploring.snapshots import global_generators_kept
from decpomdp.envs.builders.exploring.survey import Survey
from decpomdp.envs.builders.exploring.traits import (
    Drift,
    differs_when_made_anew,
    drift_of,
    repeats_its_noise,
    reset_draws,
)
from decpomdp.envs.builders.exploring.twins import check_twins
from decpomdp.envs.builders.exploring.walker import StartOver
from decpomdp.envs.builders.exploring.workers import Workers
from decpomdp.envs.builders.rules import Result
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.native import TEAM_REWARDS, Native
from decpomdp.envs.models.tabular import TableModel
from decpomdp.envs.models.values import text_of
from decpomdp.envs.wrappers import wrappers_of

MANY_UNSEEN = 0.02  # of the starts: a plan may then do notably worse than it could
MOSTLY_UNSEEN = 0.5  # a completed key is then of no use

BELIED = "the env is random in spite of deterministic=True, so the model is estimated"
UNPROVEN = (
    "the model is estimated in spite of deterministic=True, since its key is not proven complete: "
    "the env holds more besides than could be tried, or something that cannot be read. Raise "
    "samples, or let the env keep no history"
)
MANY_STARTS = "some {:.0%} of resets lead to starts that no plan will know; raise samples"
COMPLETED = "the env's state() leaves out something that matters, so the key also has {}"
SAME_NOISE = (
    "the env's reset gives a generator the same seed every time, so all its episodes have the same "
    "noise, which no model of chances can hold. Let reset use the seed that it is given"
)
MANY_PROBLEMS = (
    "each call of make_env gives another problem: with the same seeds and actions, two of its envs "
    "go different ways. If the constructor draws something, such as a layout, give it a fixed seed "
    "to plan for one layout, or draw in reset to plan for all"
)
EVER_NEW_STARTS = "then most resets lead to a new state, as they do if one draws a real number"


class Options(NamedTuple):
    samples: int
    processes: int
    deterministic: bool
    drift: Drift


class Findings(NamedTuple):
    rules: dict[str, Any]  # the arguments of Model.from_rules
    native: Native
    held_out: Survey | None  # None if the model is proven to be the env's
    warnings: list[str]


def model_from_env(
    make_env: Callable[[], Any],
    horizon: int,
    key: Callable[[Any], Any] | None,
    team_reward: str,
    deterministic: bool,
    seed: int,
    samples: int,
    max_states: int,
    processes: int | None,
) -> TableModel:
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
        if repeats_its_noise(prober, rng):
            raise DecPomdpError(SAME_NOISE)
        drift = drift_of(prober, horizon, rng)
        prober.drifting = drift.paths
        if differs_when_made_anew(prober, horizon):
            raise DecPomdpError(MANY_PROBLEMS)
        options = Options(samples, int(processes), deterministic, drift)
        while True:
            try:
                found = _explored(prober, chart, options, rng, update)
                break
            except StartOver as error:
                (prober.method,) = error.args
            except DecPomdpError as error:
                if not prober.method.added:
                    raise
                raise DecPomdpError(f"{_completion(prober)}. But {error}") from None
            prober.renew()
            observations, chart = chart.observations, Chart(chart.actions, horizon, max_states)
            chart.observations = observations  # the prober reports each only once
    return _model_of(found, horizon)


def _model_of(found: Findings, horizon: int) -> TableModel:
    model = Model.from_rules(**found.rules).changed(native=found.native, horizon=horizon)
    if found.held_out:
        rules = HeldOutRules(found.held_out, model.spaces, found.native, model.masks)
        held_out = Model.from_rules(**rules.rules())
        held_out = held_out.changed(trials=rules.trials(held_out.states))
        model = model.changed(estimated=True, held_out=held_out)
    for message in found.warnings:
        warnings.warn(message, stacklevel=4)
    return model


def _explored(
    prober: Prober, chart: Chart, options: Options, rng: random.Random, update: Update
) -> Findings:
    chart.starts.drew = reset_draws(prober)
    with contextlib.closing(Workers(prober, options.processes)) as workers:
        survey = Survey(chart, workers, options.samples, rng, update)
        survey.sample_starts()
        if prober.method.added and survey.unseen_starts > MOSTLY_UNSEEN:
            raise DecPomdpError(EVER_NEW_STARTS)
        survey.expand()
        complete = check_twins(
            survey, options.drift, options.deterministic and not _is_random(survey)
        )
        while True:
            noisy = survey.noisy
            survey.sample_steps()
            as_charted = check(survey)
            if survey.noisy == noisy:
                break
        belied = _is_random(survey) or not as_charted
        proven = options.deterministic and complete and not belied
        held_out = None if proven else hold_out(survey)
    doubts = {
        BELIED: options.deterministic and belied,
        UNPROVEN: options.deterministic and not (belied or complete),
        MANY_STARTS.format(survey.unseen_starts): survey.unseen_starts > MANY_UNSEEN,
        _completion(prober): prober.method.added,
    }
    return Findings(
        *_rules(chart, prober), held_out, [text for text, holds in doubts.items() if holds]
    )


def _is_random(survey: Survey) -> bool:
    """A generator that moves may decide an event too rare to have turned up."""
    tallies = [survey.chart.starts, *(tally for _, _, tally in survey.chart.rows())]
    return any(survey.is_random(tally) or tally.varies for tally in tallies)


def _completion(prober: Prober) -> str:
    return COMPLETED.format(", ".join(prober.method.added))


def _rules(chart: Chart, prober: Prober) -> tuple[dict[str, Any], Native]:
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
        "start": shares({node: sum(counts.values()) for node, counts in openings.items()}),
        "outcomes": outcomes,
        "actions": names,
        "observations": texts,
        "first_observations": lambda node: shares(openings[node]),
        "terminal": lambda node: not node.rows,
        "legal": legal,
        "agents": prober.driver.agents,
        "state_name": state_name,
        "max_states": chart.max_states,
    }
    values = tuple(
        tuple(chart.observations[agent, text] for text in own) for agent, own in enumerate(texts)
    )
    driver = prober.driver
    wrappers = wrappers_of(driver.env)
    return rules, Native(
        driver.agents, prober.actions, values, prober.team_reward, driver.turns, wrappers
    )
