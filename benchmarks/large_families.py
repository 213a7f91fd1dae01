"""Seeded families of large factored models. Each is a function of a random generator."""

import zlib
from functools import partial

import numpy as np
from rules_of_thumb import GRID_ACTIONS, WAIT, Case, heading

from decpomdp import FactoredModel
from decpomdp.envs.problems.factors import either, sure, walked


def distance(cell, other, side):
    return int(np.abs(np.subtract(divmod(cell, side), divmod(other, side))).sum())


def assembled(agents, discount=1.0, **more):
    """Join the arguments that each agent brings along, and those that all share."""
    arguments = {"start": {}, "actions": {}, "transitions": {}, "observations": {}, "rewards": []}
    for part in (*agents, more):
        for key, given in part.items():
            old = arguments.get(key)
            arguments[key] = (
                given if old is None else old | given if isinstance(old, dict) else old + given
            )
    return FactoredModel(**arguments, discount=discount)


def energy(rng):
    """Drones serve sites at which work turns up. All that drains a battery, which a base fills."""
    side, drones, full = int(rng.integers(5, 8)), int(rng.integers(2, 4)), int(rng.integers(9, 13))
    base = side * (side // 2) + side // 2
    near = [cell for cell in range(side**2) if 2 <= distance(cell, base, side) <= (full - 4) // 2]
    sites, prizes = rng.permutation(near)[:3].tolist(), rng.uniform(4, 10, 3)
    success, rate = rng.uniform(0.85, 1), rng.uniform(0.1, 0.3)

    def fly(cell, charge, action):
        return either(success, walked(cell, action, side), cell) if charge else cell

    def drain(cell, charge, action):
        if action == "work" and cell == base:
            return full
        return max(charge - (action != "wait"), 0)

    def serves(site, cell, charge, action):
        return cell == site and charge > 0 and action == "work"

    each = [(f"cell{i}", f"charge{i}", f"drone{i}") for i in range(drones)]
    agents = [
        {
            "start": {cell: sure(base, side**2), charge: sure(full, full + 1)},
            "actions": {drone: GRID_ACTIONS},
            "transitions": {
                cell: ([cell, charge, drone], fly),
                charge: ([cell, charge, drone], drain),
            },
            "observations": {
                drone: [([f"{cell}'"], np.eye(side**2)), ([f"{charge}'"], np.eye(full + 1))]
            },
        }
        for cell, charge, drone in each
    ]
    jobs = [
        {
            "start": {f"job{j}": [0.5, 0.5]},
            "sums": {f"serving{j}": [(parents, partial(serves, site)) for parents in each]},
            "transitions": {
                f"job{j}": (
                    [f"job{j}", f"serving{j}"],
                    lambda due, served: either(1 if due and not served else rate, 1, 0),
                )
            },
            "rewards": [([f"job{j}", f"serving{j}"], [[0, 0], [0, prize]])],
        }
        for j, (site, prize) in enumerate(zip(sites, prizes, strict=True))
    ]
    best_first = [sites[j] for j in np.argsort(-prizes)]

    def rule(drone, step, memory, seen):  # each works at a site of its own, and charges in time
        cell, charge = (base, full) if seen is None else divmod(seen, full + 1)
        is_low = charge <= distance(cell, base, side) + 2 or (cell == base and charge < full)
        return heading(cell, base if is_low else best_first[drone], side), None

    return Case(assembled(agents + jobs), 40, rule)


def handover(rng):
    """Porters carry parcels along their corridors, from shelf to shelf. Only the last is paid."""
    porters, length = int(rng.integers(4, 8)), int(rng.integers(3, 6))
    success, effort = rng.uniform(0.85, 1), rng.uniform(0, 0.03)

    def walk(place, action):
        step = {"left": -1, "right": 1}.get(action, 0)
        return either(success, min(max(place + step, 0), length - 1), place)

    def passing(place, load, action, before=1, after=0):
        """1 if the porter takes a parcel, and 2 if it puts one down."""
        takes, puts = place == 0 and before and not load, place == length - 1 and load and not after
        return (action == "handle") * (takes + 2 * puts)

    def first_passing(place, load, action, after):
        return passing(place, load, action, after=after)

    agents = []
    for i in range(porters):
        place, load, deed, porter = f"place{i}", f"load{i}", f"deed{i}", f"porter{i}"
        shelves = [f"shelf{j}" for j in (i - 1, i) if 0 <= j < porters - 1]
        agents.append(
            {
                "start": {place: sure(0, length), load: [1, 0], deed: [1, 0, 0]},
                "actions": {porter: ("wait", "left", "right", "handle")},
                "transitions": {
                    place: ([place, porter], walk),
                    deed: ([place, load, porter, *shelves], passing if i else first_passing),
                    load: ([load, f"{deed}'"], lambda held, done: (held, 1, 0)[done]),
                },
                "observations": {
                    porter: [([f"{place}'"], np.eye(length)), ([f"{load}'"], np.eye(2))]
                },
                "rewards": [([porter], [0, -effort, -effort, 0])],
            }
        )
    shelves = [
        {
            "start": {f"shelf{j}": [1, 0]},
            "transitions": {
                f"shelf{j}": (
                    [f"shelf{j}", f"deed{j}'", f"deed{j + 1}'"],
                    lambda held, left, right: left == 2 or (held and right != 1),
                )
            },
        }
        for j in range(porters - 1)
    ]

    def rule(porter, step, memory, seen):  # fetch, carry and put down
        place, load = divmod(seen or 0, 2)
        return 3 if place == load * (length - 1) else 1 + load, None

    return Case(
        assembled(agents + shelves, rewards=[([f"deed{porters - 1}'"], [0, 0, 10])]), 80, rule
    )


def meeting(rng):
    """Walkers start anywhere. A site pays only at a step at which all of them work on it."""
    side, walkers = int(rng.integers(6, 10)), int(rng.integers(3, 6))
    sites, prizes = rng.permutation(side**2)[:3].tolist(), rng.uniform(3, 10, 3)
    success, effort = rng.uniform(0.7, 0.95), rng.uniform(0.05, 0.3)

    def walk(cell, action):
        return either(success, walked(cell, action, side), cell)

    each = [(f"cell{i}", f"walker{i}") for i in range(walkers)]
    agents = [
        {
            "start": {cell: np.full(side**2, 1 / side**2)},
            "actions": {walker: GRID_ACTIONS},
            "transitions": {cell: ([cell, walker], walk)},
            "observations": {walker: ([f"{cell}'"], np.eye(side**2))},
            "rewards": [([walker], lambda action: -effort * (action != "wait"))],
        }
        for cell, walker in each
    ]
    places = [
        {
            "sums": {f"working{j}": [(parents, partial(_works_at, site)) for parents in each]},
            "rewards": [([f"working{j}"], prize * np.eye(walkers + 1)[-1])],
        }
        for j, (site, prize) in enumerate(zip(sites, prizes, strict=True))
    ]

    def rule(walker, step, memory, cell):  # all go to the site that pays most
        return WAIT if cell is None else heading(cell, sites[prizes.argmax()], side), None

    return Case(assembled(agents + places), 30, rule)


def _works_at(site, cell, action):
    return cell == site and action == "work"


def budget(rng):
    """Farms draw on one reservoir, which rain fills. If they ask for too much, none gets any."""
    farms, most = int(rng.integers(6, 15)), int(rng.integers(10, 16))
    rain, drying = rng.dirichlet([2, 3, 3, 2]), rng.uniform(0.1, 0.3, farms)
    worth = [0, 1, rng.uniform(3, 6)]  # of water, by how dry a farm is

    def soil(chance, dryness, action, asked, stock):
        return (
            0
            if action == "draw" and asked <= stock
            else either(chance, min(dryness + 1, 2), dryness)
        )

    def refill(stock, asked):
        left, chances = stock - asked if asked <= stock else 0, np.zeros(most + 1)
        np.add.at(chances, np.minimum(left + np.arange(len(rain)), most), rain)
        return dict(enumerate(chances))

    def gauge(stock):
        return min(stock // 3, 2)

    def harvest(dryness, action, asked, stock):
        return worth[dryness] * (action == "draw" and asked <= stock)

    agents = []
    for i in range(farms):
        parents = [f"dryness{i}", f"farm{i}", "asked", "stock"]
        agents.append(
            {
                "start": {parents[0]: [0.5, 0.3, 0.2]},
                "actions": {parents[1]: ("wait", "draw")},
                "transitions": {parents[0]: (parents, partial(soil, drying[i]))},
                "observations": {parents[1]: [([f"dryness{i}'"], np.eye(3)), (["stock'"], gauge)]},
                "rewards": [(parents, harvest)],
            }
        )

    def rule(farm, step, memory, seen):  # draw when parched, unless the reservoir is low
        dryness, level = divmod(seen or 0, 3)
        return dryness == 2 and level > 0, None

    shared = {
        "start": {"stock": sure(most // 2, most + 1)},
        "transitions": {"stock": (["stock", "asked"], refill)},
        "sums": {"asked": [([f"farm{i}"], [0, 1]) for i in range(farms)]},
    }
    return Case(assembled(agents, **shared), 40, rule)


def failures(rng):
    """A plant earns at every step, until a pump bursts. Pumps wear unseen, but may rattle."""
    pumps, rare = int(rng.integers(10, 31)), rng.uniform(0.002, 0.01)
    wearing, rattle = rng.choice([0.03, 0.06, 0.1], pumps), [0.05, rng.uniform(0.2, 0.4), 0.7, 1]

    def wear(chance, state, action):
        return (
            0
            if action == "replace"
            else either((chance, chance, rare, 0)[state], min(state + 1, 3), state)
        )

    agents = [
        {
            "start": {f"pump{i}": [0.8, 0.2, 0, 0]},
            "actions": {f"fitter{i}": ("wait", "replace")},
            "transitions": {f"pump{i}": ([f"pump{i}", f"fitter{i}"], partial(wear, wearing[i]))},
            "observations": {
                f"fitter{i}": ([f"pump{i}'"], lambda state: either(rattle[state], 1, 0))
            },
            "rewards": [([f"fitter{i}"], [0, -4])],
        }
        for i in range(pumps)
    ]
    shared = {
        "sums": {"burst": [([f"pump{i}"], [0, 0, 0, 1]) for i in range(pumps)]},
        "terminal": (["burst"], [0, 1]),
        "rewards": [([], pumps)],
    }

    def rule(fitter, step, rattles, seen):  # replace after three rattles in a row
        rattles = (rattles or 0) + 1 if seen else 0
        return rattles == 3, rattles % 3

    return Case(assembled(agents, **shared), 50, rule)


def turns(rng):
    """Labs share a few microscopes. If too many labs come at once, none gets its sample done."""
    labs, places = int(rng.integers(6, 13)), int(rng.integers(1, 3))
    rates = places * rng.uniform(0.6, 0.9) * rng.dirichlet(np.full(labs, 1.5))
    rates = np.minimum(rates, 0.8)

    def backlog(rate, waiting, action, crowd):
        left = waiting - (waiting > 0 and action == "come" and crowd <= places)
        return either(rate, min(left + 1, 3), left)

    agents = [
        {
            "start": {f"samples{i}": [0.5, 0.5, 0, 0]},
            "actions": {f"lab{i}": ("stay", "come")},
            "transitions": {
                f"samples{i}": ([f"samples{i}", f"lab{i}", "crowd"], partial(backlog, rates[i]))
            },
            "observations": {f"lab{i}": ([f"samples{i}'"], lambda waiting: waiting > 0)},
        }
        for i in range(labs)
    ]
    crowd = [
        ([f"samples{i}", f"lab{i}"], lambda waiting, action: waiting > 0 and action == "come")
        for i in range(labs)
    ]
    rota, credit = [], np.zeros(labs)
    for _ in range(horizon := 50):
        credit += places * rates / rates.sum()
        rota.append(np.argsort(-credit)[:places])
        credit[rota[-1]] -= 1

    def rule(lab, step, memory, seen):  # a rota, with turns in proportion to each lab's work
        return lab in rota[step], None

    shared = {"sums": {"crowd": crowd}, "rewards": [(["crowd"], [*range(places + 1), 0])]}
    return Case(assembled(agents, **shared), horizon, rule)


FAMILIES = {
    family.__name__: family for family in (energy, handover, meeting, budget, failures, turns)
}


def case_of(name, seed):
    return FAMILIES[name](np.random.default_rng([seed, zlib.crc32(name.encode())]))
