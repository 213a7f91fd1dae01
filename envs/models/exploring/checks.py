"""Holding the chart against episodes in the env itself.

Each row was tried after one route. If the key leaves something out, other routes to the same key go
on differently. So steps of plain episodes are suspects, first those that the chart finds unlikely,
and each is settled by fresh trials after both routes. A time limit shows at the last step alone, so
some episodes are steered to be in each state then.
"""

from typing import NamedTuple

from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.exploring.priorities import Priorities
from decpomdp.envs.models.exploring.records import (
    Arrival,
    Joint,
    Route,
    State,
    difference,
    same_reward,
)
from decpomdp.envs.models.exploring.survey import DUEL_TRIALS, Survey
from decpomdp.envs.models.exploring.walker import KEY_ADVICE, StartOver

STEPS, FEWEST_EPISODES, MOST_EPISODES = 6000, 30, 1500
DUELS, DUEL_SHARE = (16, 100), 0.1  # the fewest and the most; and in between, of the samples
REPLAYED = 3  # suspects, whose trials in copies are confirmed without
THOROUGH = 30  # times as many steps go to the time limit, if the model is to be called exact
STRANGE_STARTS = 0.2  # a larger share of unknown starts is no chance, if few were expected


class Suspect(NamedTuple):
    likelihood: float  # of its outcome in the chart, against that of a usual one
    route: Route
    joint: Joint
    sure: bool  # whether the chart takes the row to have one outcome


def check(survey: Survey, thorough: bool) -> bool:
    """Returns whether all went exactly as the chart has it. It may find the env noisy."""
    suspects, all_known = _suspects(survey, thorough)
    chart, method = survey.chart, survey.workers.prober.method
    duels = min(max(int(DUEL_SHARE * survey.samples / 2 / DUEL_TRIALS), DUELS[0]), DUELS[1])
    suspects.sort(key=lambda own: (not own.sure, own.likelihood))
    rest = suspects[duels // 2 :]
    chosen = suspects[: duels // 2] + survey.rng.sample(rest, min(duels // 2, len(rest)))
    usual = [(chart.nodes[own.route[-1].state].route(), own.joint) for own in chosen]
    ours, theirs = survey.tallies(usual), survey.tallies([own[1:3] for own in chosen])
    for suspect, (route, _), one, other in zip(chosen, usual, ours, theirs, strict=True):
        if found := difference(
            one, other, chart.largest_reward, len(suspect.route) == chart.horizon
        ):
            raise DecPomdpError(
                f"the state key leaves something out. It is {route[-1].state.key} {_way(route)}, "
                f"and also {_way(suspect.route)}, but the joint action {suspect.joint} then "
                f"{found}. {KEY_ADVICE}"
            )
    unexplained = [own for own in chosen[:REPLAYED] if own.likelihood == 0 and method.copies]
    replayed = survey.tallies([own[1:3] for own in unexplained], copies=False)
    if any(difference(*pair, chart.largest_reward) for pair in zip(theirs, replayed, strict=False)):
        raise StartOver(method._replace(copies=False))
    survey.noisy |= any(own.sure for own in suspects)
    return all_known and not any(own.likelihood == 0 for own in suspects)


def _suspects(survey: Survey, thorough: bool) -> tuple[list[Suspect], bool]:
    """Also whether every start was known. A third of the episodes first go to some known state."""
    chart, rng, prober = survey.chart, survey.rng, survey.workers.prober
    priorities, expanded = Priorities(chart), [node for node in chart.nodes.values() if node.rows]
    episodes = min(max(STEPS // chart.horizon, FEWEST_EPISODES), MOST_EPISODES)
    scripts = [
        rng.choice(expanded).route() if expanded and own % 3 == 0 else () for own in range(episodes)
    ]
    each = chart.horizon + len(priorities.rows) / max(len(expanded), 1)
    scripts += priorities.late_routes(int(STEPS * THOROUGH**thorough / each), rng)
    found, late, known_starts, straying = list[Suspect | None](), list[Route](), list[bool](), 1.0

    def choose(state: State, step: int) -> Joint:
        if rng.random() > straying and (best := priorities.best(state, step)):
            return rng.choice(best)
        return tuple(rng.choice(chart.allowed(state, own)) for own in range(len(chart.actions)))

    for episode, script in enumerate(scripts):
        survey.update(episode / len(scripts), "checks")
        straying = rng.choice((0.2, 1.0))
        for route, joint, arrival, reward in prober.episode(script, choose, chart.horizon, rng):
            if joint is not None:
                found.append(_suspect(survey, route, joint, arrival, reward))
            elif not script:
                known_starts.append(arrival in chart.starts)
            late += [route] * (episode >= episodes and len(route) == chart.horizon)
    strange = 1 - sum(known_starts) / len(known_starts)
    if prober.method.fresh and strange > STRANGE_STARTS + 3 * survey.unseen_starts:
        raise StartOver(prober.method._replace(fresh=False))  # later resets differ on purpose
    for route, joint, tally in survey.once_each(late):
        found += [
            _suspect(survey, route, joint, arrival, count.reward)
            for arrival, count in tally.items()
        ]
    return [*filter(None, found)], all(known_starts)


def _suspect(
    survey: Survey, route: Route, joint: Joint, arrival: Arrival, reward: float
) -> Suspect | None:
    """At the last step only the reward counts, as the env's time limit may end the episode."""
    node = survey.chart.nodes.get(route[-1].state)
    if node is None or node.depth >= len(route) or joint not in node.rows:
        return None  # an earlier step was unlikely
    tally, last = node.rows[joint], len(route) == survey.chart.horizon
    alike = [own for to, own in tally.items() if last or to == arrival]
    largest = survey.chart.largest_reward
    times = sum(
        own.times for own in alike if own.scatter or same_reward(own.reward, reward, largest)
    )
    sure = not (tally.drew or survey.noisy)
    if sure and times:
        return None
    likelihood = times * tally.trials / sum(own.times**2 for own in tally.values())
    return Suspect(likelihood, route, joint, sure)


def _way(route: Route) -> str:
    steps = ", ".join(str(leg.joint) for leg in route[1:])
    actions = f" and the joint actions {steps:.300}" if steps else ""
    return f"after reset(seed={route[0].seed}){actions}"
