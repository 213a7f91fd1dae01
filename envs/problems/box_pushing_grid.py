"""Box pushing on any map, after the text of Seuken and Zilberstein (2007).

Its rules are in docs/problems.md#box_pushing_grid.
"""

from collections import Counter
from collections.abc import Iterator
from functools import cache, lru_cache, partial
from itertools import product
from typing import NamedTuple

from decpomdp.core import limits
from decpomdp.core.errors import probability
from decpomdp.envs.builders.rules import Result, coin, independent
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.scene import Scene, Sprite
from decpomdp.envs.problems.box_maps import Layout, Map, load_map
from decpomdp.envs.problems.box_pushing import ACTIONS, OBSERVATIONS, turned
from decpomdp.envs.problems.grid import Cell, Cells, cells_name

STEPS = {"N": (-1, 0), "E": (0, 1), "S": (1, 0), "W": (0, -1)}


class Move(NamedTuple):
    """Agents who go forward together, and the box that they push, if any."""

    agents: tuple[int, ...]
    box: Cells = ()
    box_after: Cells = ()


def box_pushing_grid(
    *,
    map: str = "tiny",
    success: float = 0.9,
    step_cost: float = 0.1,
    bump_cost: float = 5.0,
    small_reward: float = 10.0,
    large_reward: float = 100.0,
    max_states: int = limits.EXPLORED_STATES,
) -> Model:
    probability("success", success)
    world = load_map(map)
    team = len(world.start.agents)
    seen_in = cache(partial(look, world))

    @lru_cache(maxsize=int(len(ACTIONS) ** team))  # a state's joint actions share their results
    def result(layout: Layout, done: tuple[str, ...]) -> tuple[Layout, float]:
        moves = free_moves(world, layout, done)
        blocked = done.count("moveForward") - sum(len(move.agents) for move in moves)
        scored = [move.box for move in moves if world.goals.intersection(move.box_after)]
        prize = sum(large_reward if len(box) == 2 else small_reward for box in scored)
        after = world.start if scored else carry_out(layout, done, moves)
        return after, prize - bump_cost * blocked - step_cost * team

    def outcomes(layout: Layout, actions: tuple[str, ...]) -> Iterator[Result]:
        for done, chance in successes(actions):
            after, reward = result(layout, done)
            yield after, seen_in(after), chance, reward

    @cache
    def successes(actions: tuple[str, ...]) -> list[tuple[tuple[str, ...], float]]:
        return independent(coin(own, "stay", 1.0 if own == "stay" else success) for own in actions)

    return Model.from_rules(
        world.start,
        outcomes,
        actions=[ACTIONS] * team,
        observations=[OBSERVATIONS] * team,
        state_name=name,
        max_states=max_states,
        scene=partial(scene, world),
    )


def ahead(cell: Cell, facing: str) -> Cell:
    return cell[0] + STEPS[facing][0], cell[1] + STEPS[facing][1]


def content(world: Map, layout: Layout, cell: Cell) -> str:
    if cell not in world.floor:
        return "wall"
    if any(cell == place for place, _ in layout.agents):
        return "otherAgent"
    for box in layout.boxes:
        if cell in box:
            return "largeBox" if len(box) == 2 else "smallBox"
    return "emptyField"


def look(world: Map, layout: Layout) -> tuple[str, ...]:
    return tuple(content(world, layout, ahead(*pose)) for pose in layout.agents)


def free_moves(world: Map, layout: Layout, done: tuple[str, ...]) -> list[Move]:
    """The moves that nothing blocks and that no other move gets in the way of."""
    target = {
        agent: ahead(*pose)
        for agent, pose in enumerate(layout.agents)
        if done[agent] == "moveForward"
    }

    def free(cell: Cell) -> bool:
        return content(world, layout, cell) == "emptyField"

    moves = [Move((agent,)) for agent, cell in target.items() if free(cell)]
    for box in layout.boxes:
        pushers = [agent for agent, cell in target.items() if cell in box]
        for facing in sorted({layout.agents[agent][1] for agent in pushers}):
            crew = tuple(agent for agent in pushers if layout.agents[agent][1] == facing)
            box_after = tuple(ahead(cell, facing) for cell in box)
            if len(crew) == len(box) and all(free(cell) for cell in box_after):
                moves.append(Move(crew, box, box_after))

    claims = {move: [*(target[agent] for agent in move.agents), *move.box_after] for move in moves}
    claimants = Counter(cell for cells in claims.values() for cell in cells)
    return [move for move in moves if all(claimants[cell] == 1 for cell in claims[move])]


def carry_out(layout: Layout, done: tuple[str, ...], moves: list[Move]) -> Layout:
    movers = {agent for move in moves for agent in move.agents}
    agents = tuple(
        (ahead(cell, facing) if agent in movers else cell, turned(facing, done[agent]))
        for agent, (cell, facing) in enumerate(layout.agents)
    )
    pushed = {move.box: move.box_after for move in moves}
    return Layout(agents, tuple(sorted(pushed.get(box, box) for box in layout.boxes)))


def name(layout: Layout) -> str:
    agents = [cells_name((cell,)) + facing for cell, facing in layout.agents]
    return "_".join(agents + [f"box-{cells_name(box)}" for box in layout.boxes])


def scene(world: Map, layout: Layout, actions: tuple[str, ...]) -> Scene:
    cells = product(range(world.rows), range(world.columns))
    sprites = [Sprite("wall", *cell) for cell in cells if cell not in world.floor]
    sprites += [Sprite("goal", *cell) for cell in world.goals]
    for box in layout.boxes:
        for cell in box:
            other_half = "".join(facing for facing in STEPS if ahead(cell, facing) in box)
            sprites.append(Sprite("large box" if other_half else "box", *cell, facing=other_half))
    for agent, (cell, way) in enumerate(layout.agents):
        sprites.append(Sprite("agent", *cell, agent, way))
    return Scene(world.rows, world.columns, sprites)
