"""Mars rovers (Amato and Zilberstein, 2009).

Two rovers explore four sites on a 2 x 2 grid, where they drill or take samples. Two sites pay most
if both rovers drill there together, and drilling alone ruins a site. A rover observes its site
and whether that is finished. When all four are finished, the problem starts again.

The full rules are in docs/problems.md#mars.
"""

import itertools
from collections.abc import Iterator

from decpomdp.core.errors import probability
from decpomdp.envs.builders.rules import Result, coin, independent
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.scene import Scene, Sprite
from decpomdp.envs.problems.grid import GridCell, GridCells, moved

SITES = ((0, 0), (1, 0), (0, 1), (1, 1))
DRILL_SITES = ((0, 0), (1, 1))
JOBS = ("drill", "sample")
ACTIONS = ("up", "down", "left", "right", *JOBS)
OBSERVATIONS = [f"site{site}-{status}" for status in ("fresh", "done") for site in range(4)]

MarsState = tuple[GridCells, frozenset[GridCell]]  # the rovers' sites, and the finished sites
START: MarsState = ((SITES[0], SITES[0]), frozenset())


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

    def site_reward(site: GridCell, is_finished: bool, jobs: list[str]) -> float:
        """The reward for the jobs that one or both rovers do at a site."""
        if is_finished:
            return -waste_cost * len(jobs)
        if len(jobs) == 1:
            return -ruin_cost if jobs == ["drill"] else sample_reward
        if jobs == ["sample"] * 2:
            return sample_reward - waste_cost * (site in DRILL_SITES)
        return drill_reward * (jobs == ["drill"] * 2 and site in DRILL_SITES)

    def work_reward(
        jobs_at: dict[GridCell, list[str]], finished: frozenset[GridCell], first_job: str
    ) -> float:
        # In the public file, rovers at different sites are both paid for the first rover's job,
        # and drilling two fresh sites costs nothing.
        if len(jobs_at) == 2:
            if first_job == "drill" and finished.isdisjoint(jobs_at):
                return 0.0
            jobs_at = {site: [first_job] for site in jobs_at}
        return sum(site_reward(site, site in finished, jobs) for site, jobs in jobs_at.items())

    def outcomes(state: MarsState, actions: tuple[str, ...]) -> Iterator[Result]:
        sites, finished = state
        jobs_at: dict[GridCell, list[str]] = {}
        destinations = []
        for site, action in zip(sites, actions, strict=True):
            if action in JOBS:
                jobs_at.setdefault(site, []).append(action)
            target = site if action in JOBS else moved(site, action, 2)
            destinations.append(coin(target, site, success))
        reward = work_reward(jobs_at, finished, actions[0])
        reward -= move_cost * sum(action not in JOBS for action in actions)
        next_finished = finished.union(jobs_at)
        restarts = jobs_at and len(next_finished) == len(SITES)
        for next_sites, chance in independent(destinations):
            next_state = START if restarts else (next_sites, next_finished)
            yield next_state, observe(next_state), chance, reward

    finished_sets = [
        frozenset(site for bit, site in enumerate(SITES) if bits >> bit & 1) for bits in range(16)
    ]
    return Model.from_rules(
        START,
        outcomes,
        actions=[ACTIONS] * 2,
        observations=[OBSERVATIONS] * 2,
        states=itertools.product(itertools.product(SITES, repeat=2), finished_sets),
        state_name=state_name,
        scene=scene,
    )


def observe(state: MarsState) -> list[str]:
    sites, finished = state
    return [OBSERVATIONS[SITES.index(site) + len(SITES) * (site in finished)] for site in sites]


def state_name(state: MarsState) -> str:
    sites, finished = state
    numbers = "".join(str(number) for number, site in enumerate(SITES) if site in finished)
    return f"at{SITES.index(sites[0])}{SITES.index(sites[1])}-done{numbers}"


def scene(state: MarsState, actions: tuple[str, ...]) -> Scene:
    sites, finished = state
    fresh = [site for site in SITES if site not in finished]
    sprites = [Sprite("drill site" if site in DRILL_SITES else "rock", *site) for site in fresh]
    sprites += [Sprite("agent", *site, rover) for rover, site in enumerate(sites)]
    return Scene(2, 2, sprites)
