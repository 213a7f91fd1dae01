"""Holding the chart against episodes in the env itself.

Each row was tried after one route. If the key leaves something out, other routes to the same key go
on differently. So steps of plain episodes are suspects, first those that the chart finds unlikely,
and each is settled by fresh trials after both routes.
"""

from typing import NamedTuple

from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.exploring.priorities import Priorities
from decpomdp.envs.models.exploring.prober import KEY_ADVICE, StartOver
from decpomdp.envs.models.exploring.records import (
    Arrival,
    Joint,
    Route,
    State,
    Tally,
    difference,
    same_reward,
)
from decpomdp.envs.models.exploring.survey import DUEL_TRIALS, Survey

STEPS, FEWEST_EPISODES, MOST_EPISODES = 6000, 30, 1500
DUELS, DUEL_SHARE = (16, 100), 0.1  # the fewest and the most; and in between, of the samples
STRANGE_STARTS = 0.2  # a larger share of unknown starts is no chance, if few were expected


class Suspect(NamedTuple):
    likelihood: float  # of its outcome in the chart, against that of a usual one
    route: Route
    joint: Joint
    sure: bool  # whether the chart takes the row to have one outcome


def check(survey: Survey) -> bool:
    """Returns whether all went exactly as the chart has it. It may find the env noisy."""
    suspects, all_known = _suspects(survey)
    duels = min(max(int(DUEL_SHARE * survey.samples / 2 / DUEL_TRIALS), DUELS[0]), DUELS[1])
    suspects.sort(key=lambda own: (not own.sure, own.likelihood))
    rest = suspects[duels // 2 :]
    chosen = suspects[: duels // 2] + survey.rng.sample(rest, min(duels // 2, len(rest)))
    usual = [(survey.chart.nodes[own.route[-1].state].route(), own.joint) for own in chosen]
    ours, theirs = survey.tallies(usual), survey.tallies([own[1:3] for own in chosen])
    for suspect, (route, _), one, other in zip(chosen, usual, ours, theirs, strict=True):
        if found := difference(one, other, len(suspect.route) == survey.chart.horizon):
            raise DecPomdpError(
                f"the state key leaves something out. It is {route[-1].state.key} {_way(route)}, "
                f"and also {_way(suspect.route)}, but the joint action {suspect.joint} then "
                f"{found}. {KEY_ADVICE}"
            )
        if (
            suspect.sure
            and not (one.varies or other.varies)
            and survey.workers.prober.method.copies
        ):
            _rule_out_copies(survey, suspect, other)
        survey.noisy |= suspect.sure
    return all_known and not any(own.likelihood == 0 for own in suspects)


def _rule_out_copies(survey: Survey, suspect: Suspect, by_copies: Tally) -> None:
    if difference(by_copies, survey.tallies([suspect[1:3]], copies=False)[0]):
        raise StartOver(survey.workers.prober.method._replace(copies=False))


def _suspects(survey: Survey) -> tuple[list[Suspect], bool]:
    """Also whether every start was known. A third of the episodes set out from any known state."""
    chart, rng, prober = survey.chart, survey.rng, survey.workers.prober
    priorities, expanded = Priorities(chart), [node for node in chart.nodes.values() if node.rows]
    episodes = min(max(STEPS // chart.horizon, FEWEST_EPISODES), MOST_EPISODES)
    suspects, known_starts, straying = list[Suspect](), list[bool](), 1.0

    def choose(state: State, step: int) -> Joint:
        if rng.random() > straying and (best := priorities.best(state, step)):
            return rng.choice(best)
        return tuple(rng.choice(chart.allowed(state, own)) for own in range(len(chart.actions)))

    for episode in range(episodes):
        survey.update(episode / episodes, "checks")
        straying = rng.choice((0.2, 1.0))
        begun = rng.choice(expanded).route() if expanded and episode % 3 == 0 else ()
        for route, joint, arrival, reward in prober.episode(begun, choose, chart.horizon, rng):
            if joint is None:
                known_starts.append(arrival in chart.starts)
            elif suspect := _suspect(survey, route, joint, arrival, reward):
                suspects.append(suspect)
    strange = 1 - sum(known_starts) / len(known_starts)
    if prober.method.fresh and strange > STRANGE_STARTS + 3 * survey.unseen_starts:
        raise StartOver(prober.method._replace(fresh=False))  # later resets differ on purpose
    return suspects, all(known_starts)


def _suspect(
    survey: Survey, route: Route, joint: Joint, arrival: Arrival, reward: float
) -> Suspect | None:
    """At the last step only the reward counts, as the env's time limit may end the episode."""
    node = survey.chart.nodes.get(route[-1].state)
    if node is None or node.depth >= len(route) or joint not in node.rows:
        return None  # an earlier step was unlikely
    tally, last = node.rows[joint], len(route) == survey.chart.horizon
    alike = [own for to, own in tally.items() if last or to == arrival]
    times = sum(own.times for own in alike if own.scatter or same_reward(own.reward, reward))
    sure = not (tally.drew or survey.noisy)
    if sure and times:
        return None
    likelihood = times * tally.trials / sum(own.times**2 for own in tally.values())
    return Suspect(likelihood, route, joint, sure)


def _way(route: Route) -> str:
    steps = ", ".join(str(leg.joint) for leg in route[1:])
    return f"after reset(seed={route[0].seed})" + f" and the joint actions {steps:.300}" * bool(
        steps
    )
