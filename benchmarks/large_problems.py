"""Fixed large problems, built in or written here, each with its rule of thumb."""

from functools import partial

from rules_of_thumb import EAST, GRID_ACTIONS, WAIT, WORK, Case, heading

from decpomdp import FactoredModel, load
from decpomdp.envs.problems.factors import either, walked
from decpomdp.envs.problems.rock_sample import PUBLISHED


def cracks(members=10, spare=1):
    def rule(crew, step, memory, found):  # inspect at every third step, and repair what is found
        return 2 if found else step % 3 == 2, None

    return Case(load("cracks", members=members, spare=spare), 30, rule)


def warehouse():
    def rule(robot, step, memory, seen):  # each shuttles between one shelf and one dock
        cell, loaded = divmod(20 + 80 * robot if seen is None else seen, 2)
        return heading(cell, (30, 70, 70)[robot] if loaded else (23, 62, 85)[robot], 10), None

    return Case(load("warehouse"), 60, rule)


def rock_sample(rovers=2):
    places = [7 * east + north for east, north in PUBLISHED]
    tours = [(1, 0, 2, 3), (7, 4, 5, 6)] if rovers == 2 else [(1, 0, 2, 4, 5, 6)]

    def rule(rover, step, memory, is_good):  # check each rock of a tour on the spot, then leave
        cell, tour, has_checked = memory or (3, tours[rover], False)
        if has_checked and is_good:
            return WORK, (cell, tour, False)
        if tour and cell == places[tour[0]]:
            return WAIT + tour[0], (cell, tour[1:], True)
        move = heading(cell, places[tour[0]], 7) if tour else EAST
        return move, (walked(cell, GRID_ACTIONS[move], 7), tour, False)

    return Case(load("rock_sample", rovers=rovers), 30, rule)


def radios(count=12):
    """A channel carries a packet if just one radio sends. The first two have most to send."""

    def queue(rate, packets, sends, senders):
        left = packets - (packets > 0 and sends and senders == 1)
        return either(rate, min(left + 1, 2), left)

    def sight(senders, packets):
        return 2 * min(senders, 2) + (packets > 0)

    busy, quiet = partial(queue, 0.22), partial(queue, 0.04)
    each = [(f"queue{index}", f"radio{index}") for index in range(count)]
    model = FactoredModel(
        start={packets: [1, 0, 0] for packets, _ in each},
        actions={radio: 2 for _, radio in each},
        transitions={
            pair[0]: ([*pair, "senders"], busy if pair in each[:2] else quiet) for pair in each
        },
        observations={radio: (["senders", f"{packets}'"], sight) for packets, radio in each},
        sums={"senders": [(pair, lambda packets, sends: packets > 0 and sends) for pair in each]},
        rewards=[(["senders"], [0, 1, 0])],
    )

    def rule(radio, step, memory, seen):  # the busy ones take turns at every other step
        return radio == (2 + step // 2 % (count - 2) if step % 2 else step // 2 % 2), None

    return Case(model, 60, rule)


def tracking(count=12):
    """A target drifts round a ring. It pays if the sensors on both sides scan its cell."""

    def drift(cell):
        return {cell: 0.55, (cell + 1) % count: 0.4, (cell - 1) % count: 0.05}

    def report(sensor, cell, action):
        return either((action > 0) * (0.9 if cell == (sensor + action - 1) % count else 0.05), 1, 0)

    def tracked(place, cell, left, right):
        return 10 * (cell == place and (left, right) == (2, 1))

    team = [f"sensor{index}" for index in range(count)]
    model = FactoredModel(
        start={"target": [0.5, 0.3, 0.2] + [0] * (count - 3)},
        actions=dict.fromkeys(team, 3),
        transitions={"target": (["target"], drift)},
        observations={
            name: (["target", name], partial(report, at)) for at, name in enumerate(team)
        },
        rewards=[([name], [0, -0.3, -0.3]) for name in team]
        + [(["target", team[at - 1], team[at]], partial(tracked, at)) for at in range(count)],
    )

    def rule(sensor, step, memory, seen):  # scan three cells round the target's expected place
        scanned = [(round(0.7 + 0.35 * step) + gap) % count for gap in (-2, 0, 2)]
        return 1 if sensor in scanned else 2 * ((sensor + 1) % count in scanned), None

    return Case(model, 20, rule)


PROBLEMS = {
    "cracks": cracks,
    "cracks_50": partial(cracks, 50, 2),
    "warehouse": warehouse,
    "rock_sample": rock_sample,
    "rock_sample_1": partial(rock_sample, 1),
    "radios": radios,
    "tracking": tracking,
}
