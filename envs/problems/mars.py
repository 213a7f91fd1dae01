"""Mars rovers (Amato and Zilberstein, 2009).

Its rules are in docs/problems.md#mars.
"""

import itertools
from collections.abc import Iterator

from decpomdp.core.errors import probability
from decpomdp.envs.builders.rules import Result, coin, independent
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.scene import Scene, Sprite
from decpomdp.envs.problems.grid import Cell, Cells, moved

SITES = ((0, 0), (1, 0), (0, 1), (1, 1))
DRILL_SITES = ((0, 0), (1, 1))
WORK = ("drill", "sample")
ACTIONS = ("up", "down", "left", "right", *WORK)
OBSERVATIONS = [f"site{site}-{status}" for status in ("fresh", "done") for site in range(4)]

State = tuple[Cells, frozenset[Cell]]  # the rovers' sites, and the finished sites
START: State = ((SITES[0], SITES[0]), frozenset())


def mars(
    *,
    success: float = 0.9,
    move_cost: float = 0.1,
    sample_reward: float = 2.0,
    drill_reward: float = 6.0,
    ruin_cost: float = 10.0,
    waste_cost: float = 1.0,
) -> Model:
    probability("success", success)

    def pay(site: Cell, finished: bool, jobs: list[str]) -> float:
        """The reward for the work of one or both rovers at a site."""
        if finished:
            return -waste_cost * len(jobs)
        if len(jobs) == 1:
            return -ruin_cost if jobs == ["drill"] else sample_reward
        if jobs == ["sample"] * 2:
            return sample_reward - waste_cost * (site in DRILL_SITES)
        return drill_reward * (jobs == ["drill"] * 2 and site in DRILL_SITES)

    def earnings(work: dict[Cell, list[str]], done: frozenset[Cell], first_job: str) -> float:
        if len(work) == 2:  # the file's departure
            if first_job == "drill" and done.isdisjoint(work):
                return 0.0
            work = {site: [first_job] for site in work}
        return sum(pay(site, site in done, jobs) for site, jobs in work.items())

    def outcomes(state: State, actions: tuple[str, ...]) -> Iterator[Result]:
        sites, done = state
        work: dict[Cell, list[str]] = {}
        walks = []
        for site, action in zip(sites, actions, strict=True):
            if action in WORK:
                work.setdefault(site, []).append(action)
            walks.append(coin(site if action in WORK else moved(site, action, 2), site, success))
        reward = earnings(work, done, actions[0])
        reward -= move_cost * sum(action not in WORK for action in actions)
        done = done.union(work)
        for arrived, chance in independent(walks):
            after = START if work and len(done) == len(SITES) else (arrived, done)
            yield after, look(after), chance, reward

    progress = [
        frozenset(site for bit, site in enumerate(SITES) if bits >> bit & 1) for bits in range(16)
    ]
    return Model.from_rules(
        START,
        outcomes,
        actions=[ACTIONS] * 2,
        observations=[OBSERVATIONS] * 2,
        states=itertools.product(itertools.product(SITES, repeat=2), progress),
        state_name=name,
        scene=scene,
    )


def look(state: State) -> list[str]:
    sites, done = state
    return [OBSERVATIONS[SITES.index(site) + len(SITES) * (site in done)] for site in sites]


def name(state: State) -> str:
    sites, done = state
    finished = "".join(str(number) for number, site in enumerate(SITES) if site in done)
    return f"at{SITES.index(sites[0])}{SITES.index(sites[1])}-done{finished}"


def scene(state: State, actions: tuple[str, ...]) -> Scene:
    sites, done = state
    fresh = [site for site in SITES if site not in done]
    sprites = [Sprite("drill site" if site in DRILL_SITES else "rock", *site) for site in fresh]
    sprites += [Sprite("agent", *site, rover) for rover, site in enumerate(sites)]
    return Scene(2, 2, sprites)
