"""Whether a model of turns tells an agent more than its env does.

In the model every move is a step, so an agent knows how long it has waited. In the env it is asked
only for its own moves. That is the same if the step of each follows from the step, observation and
action of the one before, and from its new observation.
"""

from collections import defaultdict

from decpomdp.envs.models.exploring.chart import Chart
from decpomdp.envs.models.exploring.records import END, Arrival

Move = tuple[int, str, int] | None  # an agent's latest: its step, observation and action


def told_by_waiting(chart: Chart) -> list[int]:
    """The agents for which it may not be the same."""
    return [agent for agent in range(len(chart.actions)) if _is_told(chart, agent)]


def _is_told(chart: Chart, agent: int) -> bool:
    present: dict[Arrival, set[Move]] = {arrival: {None} for arrival in chart.starts}
    step_after: dict[tuple[Move, str], int] = {}
    for step in range(chart.horizon):
        following = defaultdict[Arrival, set[Move]](set)
        for (state, seen), latest in present.items():
            moves = state != END and state.allowed[agent] != ()
            if moves and any(
                step_after.setdefault((own, seen[agent]), step) != step for own in latest
            ):
                return True
            for joint, tally in chart.nodes[state].rows.items():
                for arrival in tally:
                    following[arrival] |= {(step, seen[agent], joint[agent])} if moves else latest
        present = following
    return False
