"""Holding the chart against episodes in the env itself.

These use no copies and need no attributes, so they find what twins.py cannot see. Their steps are
suspects, first those that the chart finds unlikely, and each is settled in a duel. A time limit
shows at the last step alone, so some episodes are steered to be in each state then.
"""

from typing import NamedTuple

from decpomdp.envs.builders.exploring.duels import Doubt, settle
from decpomdp.envs.builders.exploring.priorities import Priorities
from decpomdp.envs.builders.exploring.prober import Series
from decpomdp.envs.builders.exploring.records import Arrival, Joint, Route, State, same_reward
from decpomdp.envs.builders.exploring.survey import DUEL_TRIALS, Survey
from decpomdp.envs.builders.exploring.walker import StartOver

STEPS, FEWEST_EPISODES, MOST_EPISODES = 6000, 30, 1500
DUELS, DUEL_SHARE = (16, 100), 0.1  # the fewest and the most; and in between, of the samples
REPLAYED = 3  # suspects, whose trials in copies are confirmed without
STRAYING = (0.0, 0.2, 1.0, 1.0)  # an episode's share of random actions; the rest are the MDP's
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
    settle(survey, [Doubt(suspect.route, suspect.joint) for suspect in chosen])
    survey.check_copies([suspect[1:3] for suspect in chosen[:REPLAYED] if suspect.likelihood == 0])
    survey.noisy |= any(own.sure for own in suspects)
    return all_known and not any(own.likelihood == 0 for own in suspects)


def _suspects(survey: Survey) -> tuple[list[Suspect], bool]:
    """Also whether every start was known. A third of the episodes first go to some known state."""
    chart, rng, prober = survey.chart, survey.rng, survey.workers.prober
    priorities, expanded = Priorities(chart), [node for node in chart.nodes.values() if node.rows]
    episodes = min(max(STEPS // chart.horizon, FEWEST_EPISODES), MOST_EPISODES)
    scripts = [
        rng.choice(expanded).route() if expanded and own % 3 == 0 else () for own in range(episodes)
    ]
    each = chart.horizon + len(priorities.rows) / max(len(expanded), 1)
    scripts += priorities.late_routes(int(STEPS / each), rng)
    found, late, known_starts, straying = list[Suspect | None](), list[Route](), list[bool](), 1.0

    def choose(state: State, step: int) -> Joint:
        if rng.random() > straying and (best := priorities.best(state, step)):
            return rng.choice(best)
        return prober.any_joint(state, rng)

    for episode, script in enumerate(scripts):
        survey.update(episode / len(scripts), "checks")
        straying = rng.choice(STRAYING)
        for route, joint, arrival, reward in prober.episode(script, choose, chart.horizon, rng):
            if joint is not None:
                found.append(_suspect(survey, route, joint, arrival, reward))
            elif not script:
                known_starts.append(arrival in chart.starts)
            late += [route] * (episode >= episodes and len(route) == chart.horizon)
    strange = 1 - sum(known_starts) / len(known_starts)
    if prober.method.fresh and strange > STRANGE_STARTS + 3 * survey.unseen_starts:
        raise StartOver(prober.method._replace(fresh=False))  # later resets differ on purpose
    jobs = [
        Series(route, [(joint, survey.seeds(1)[0]) for joint in chart.choices(route[-1].state)])
        for route in late
    ]
    for job, report in zip(jobs, survey.reports(jobs, "checks"), strict=True):
        for (joint, _), trial in zip(job.steps, report.trials, strict=False):
            found.append(_suspect(survey, job.route, joint, *trial))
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
    sure = not survey.is_random(tally)
    if sure and times:
        return None
    likelihood = times * tally.trials / sum(own.times**2 for own in tally.values())
    return Suspect(likelihood, route, joint, sure)
