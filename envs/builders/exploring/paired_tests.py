"""Testing whether the key leaves something out, at a step that has come under suspicion.

The step is tried with the same seeds after two routes that end in the same key: the suspect's, and
the reference route from which the graph has its counts.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.builders.exploring.attributes import UNREADABLE, Attributes, length_of
from decpomdp.envs.builders.exploring.blame import attribute_to_blame
from decpomdp.envs.builders.exploring.differences import largest_difference
from decpomdp.envs.builders.exploring.explorer import MIN_PAIRED_TRIALS, Explorer
from decpomdp.envs.builders.exploring.jobs import SeriesJob
from decpomdp.envs.builders.exploring.records import ActionTuple, Route, TrialResult
from decpomdp.envs.builders.exploring.stepping import KEY_ADVICE, StartOver

MAX_PAIRED_TRIALS = 25_600  # on each side. Where both draw alike, that shows a shift of 0.002
MAX_KEY_ATTRIBUTES = 12  # that may be added to complete a key

# A sort key for an attribute's path and text. The attribute that comes first is blamed.
BlameOrder = Callable[[str, str | None], Any]
# Where PettingZoo and our drivers keep past rewards. These differ after most routes and seldom
# matter, so they are the last to be blamed.
REWARD_RECORDS = ("ready[", "rewards[")


class SuspectStep(NamedTuple):
    route: Route
    joint_action: ActionTuple


def run_paired_tests(
    explorer: Explorer, suspects: Sequence[SuspectStep], blame_order: BlameOrder | None = None
) -> None:
    """Raise StartOver or an error, unless chance explains every suspect.

    A suspect's trials are doubled for as long as its difference keeps growing.
    """
    graph, batch = explorer.graph, MIN_PAIRED_TRIALS
    undecided = {suspect: (list[TrialResult](), list[TrialResult]()) for suspect in suspects}
    while undecided:
        steps = [*undecided]
        references = [(_reference_route(explorer, step), step.joint_action) for step in steps]
        seeds = explorer.new_seeds(batch)
        new_expected = explorer.sample_series(references, seeds)
        new_actual = explorer.sample_series(steps, seeds)
        for suspect, more_expected, more_actual in zip(
            steps, new_expected, new_actual, strict=True
        ):
            expected, actual = undecided[suspect]
            both_reached = len(more_expected) == len(more_actual)
            if both_reached:
                expected += more_expected
                actual += more_actual
            # At the last step only rewards count, as the env's time limit may end the episode.
            is_last_step = len(suspect.route) == graph.horizon
            difference = largest_difference(expected, actual, graph.largest_reward, is_last_step)
            if difference.significant:
                raise _incomplete_key(explorer, suspect, difference.description, blame_order)
            if not (both_reached and _keeps_growing(difference.statistic, len(expected))):
                del undecided[suspect]
        batch = max((len(series) for series, _ in undecided.values()), default=0)


def _keeps_growing(statistic: float, trials: int) -> bool:
    """The statistic of a true difference doubles with the trials. By chance it stays near 1."""
    if not 0 < trials < MAX_PAIRED_TRIALS:
        return False
    return statistic >= 1 + 1.5 * math.log2(trials / MIN_PAIRED_TRIALS)


def _reference_route(explorer: Explorer, suspect: SuspectStep) -> Route:
    return explorer.graph.nodes[suspect.route[-1].state].route()


def _incomplete_key(
    explorer: Explorer, suspect: SuspectStep, difference: str, blame_order: BlameOrder | None
) -> Exception:
    """Ask to start over with one more attribute in the key, or refuse a key that the user gave."""
    reference = _reference_route(explorer, suspect)
    explorer.check_copies([suspect])
    expected = _attributes_after(explorer, reference)
    actual = _attributes_after(explorer, suspect.route)
    differing = {path for path, _ in expected.items() ^ actual.items()} - {UNREADABLE}
    paths = sorted(differing - {*map(length_of, differing)})
    if blame_order:
        paths.sort(key=lambda path: blame_order(path, actual.get(path)))
    else:
        paths.sort(key=lambda path: len(actual.get(path, "")))
    paths.sort(key=lambda path: any(name in path for name in REWARD_RECORDS))

    strategy = explorer.runner.strategy
    has_room = len(strategy.key_attributes) < MAX_KEY_ATTRIBUTES
    if paths and has_room and explorer.runner.key is None:
        blamed = attribute_to_blame(
            explorer.runner, paths, suspect.route, reference, suspect.joint_action
        )
        # A list, such as a hand of cards, may have very many values, so its length is tried first.
        added = length_of(blamed) if length_of(blamed) in differing else blamed
        return StartOver(strategy._replace(key_attributes=(*strategy.key_attributes, added)))
    contrasts = "; ".join(
        f"{path} is {expected.get(path)!s:.40} or {actual.get(path)!s:.40}" for path in paths[:4]
    )
    return DecPomdpError(
        f"the state key leaves something out. It is {reference[-1].state.key} "
        f"{_describe(reference)}, and also {_describe(suspect.route)}, but the joint action "
        f"{suspect.joint_action} then {difference}. "
        + (f"There, {contrasts}. " if contrasts else "")
        + KEY_ADVICE
    )


def _attributes_after(explorer: Explorer, route: Route) -> Attributes:
    job = SeriesJob(route, (), read_attributes=True, read_lengths=True)
    (result,) = explorer.run([job], "checks")
    return result.attributes_before or {}


def _describe(route: Route) -> str:
    steps = ", ".join(str(step.joint_action) for step in route[1:])
    actions = f" and the joint actions {steps:.300}" if steps else ""
    return f"after reset(seed={route[0].seed}){actions}"
