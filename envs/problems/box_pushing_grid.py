"""Box pushing on any map, after the text of Seuken and Zilberstein (2007).

Two or more agents turn and move on a map, and each observes only the cell in front of it. A small
box takes one agent to push, and a large box two. A box that reaches a goal cell earns a reward, and
the problem starts again. box_maps.py reads the maps.

The full rules are in docs/problems.md#box_pushing_grid.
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
from decpomdp.envs.problems.box_maps import BoxLayout, BoxMap, load_map
from decpomdp.envs.problems.box_pushing import ACTIONS, OBSERVATIONS, turned
from decpomdp.envs.problems.grid import GridCell, GridCells, cells_name

OFFSETS = {"N": (-1, 0), "E": (0, 1), "S": (1, 0), "W": (0, -1)}


class ForwardMove(NamedTuple):
    """Agents who go forward together, and the box that they push, if any."""

    agents: tuple[int, ...]
    box: GridCells = ()
    box_after: GridCells = ()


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
    box_map = load_map(map)
    agent_count = len(box_map.start.agents)
    observations_in = cache(partial(observe, box_map))

    # A failed action is a stay, so the joint actions of one state share most of their transitions.
    @lru_cache(maxsize=int(len(ACTIONS) ** agent_count))
    def transition(layout: BoxLayout, executed: tuple[str, ...]) -> tuple[BoxLayout, float]:
        moves = successful_moves(box_map, layout, executed)
        blocked = executed.count("moveForward") - sum(len(move.agents) for move in moves)
        scored = [move.box for move in moves if box_map.goals.intersection(move.box_after)]
        box_reward = sum(large_reward if len(box) == 2 else small_reward for box in scored)
        after = box_map.start if scored else layout_after(layout, executed, moves)
        return after, box_reward - bump_cost * blocked - step_cost * agent_count

    def outcomes(layout: BoxLayout, actions: tuple[str, ...]) -> Iterator[Result]:
        for executed, chance in executions(actions):
            after, reward = transition(layout, executed)
            yield after, observations_in(after), chance, reward

    @cache
    def executions(actions: tuple[str, ...]) -> list[tuple[tuple[str, ...], float]]:
        """List the joint actions that may be executed when these are attempted."""
        return independent(
            coin(action, "stay", 1.0 if action == "stay" else success) for action in actions
        )

    return Model.from_rules(
        box_map.start,
        outcomes,
        actions=[ACTIONS] * agent_count,
        observations=[OBSERVATIONS] * agent_count,
        state_name=state_name,
        max_states=max_states,
        scene=partial(scene, box_map),
    )


def ahead(cell: GridCell, facing: str) -> GridCell:
    return cell[0] + OFFSETS[facing][0], cell[1] + OFFSETS[facing][1]


def content_of(box_map: BoxMap, layout: BoxLayout, cell: GridCell) -> str:
    """Return what an agent who faces this cell observes."""
    if cell not in box_map.floor:
        return "wall"
    if any(cell == place for place, _ in layout.agents):
        return "otherAgent"
    for box in layout.boxes:
        if cell in box:
            return "largeBox" if len(box) == 2 else "smallBox"
    return "emptyField"


def observe(box_map: BoxMap, layout: BoxLayout) -> tuple[str, ...]:
    return tuple(content_of(box_map, layout, ahead(*pose)) for pose in layout.agents)


def successful_moves(
    box_map: BoxMap, layout: BoxLayout, executed: tuple[str, ...]
) -> list[ForwardMove]:
    """List the forward moves that nothing blocks, and whose cells no other move claims."""
    target = {
        agent: ahead(*pose)
        for agent, pose in enumerate(layout.agents)
        if executed[agent] == "moveForward"
    }

    def is_free(cell: GridCell) -> bool:
        return content_of(box_map, layout, cell) == "emptyField"

    moves = [ForwardMove((agent,)) for agent, cell in target.items() if is_free(cell)]
    for box in layout.boxes:
        pushers = [agent for agent, cell in target.items() if cell in box]
        for facing in sorted({layout.agents[agent][1] for agent in pushers}):
            aligned = tuple(agent for agent in pushers if layout.agents[agent][1] == facing)
            box_after = tuple(ahead(cell, facing) for cell in box)
            if len(aligned) == len(box) and all(is_free(cell) for cell in box_after):
                moves.append(ForwardMove(aligned, box, box_after))

    claims = {move: [*(target[agent] for agent in move.agents), *move.box_after] for move in moves}
    claimants = Counter(cell for cells in claims.values() for cell in cells)
    return [move for move in moves if all(claimants[cell] == 1 for cell in claims[move])]


def layout_after(
    layout: BoxLayout, executed: tuple[str, ...], moves: list[ForwardMove]
) -> BoxLayout:
    movers = {agent for move in moves for agent in move.agents}
    agents = tuple(
        (ahead(cell, facing) if agent in movers else cell, turned(facing, executed[agent]))
        for agent, (cell, facing) in enumerate(layout.agents)
    )
    pushed = {move.box: move.box_after for move in moves}
    return BoxLayout(agents, tuple(sorted(pushed.get(box, box) for box in layout.boxes)))


def state_name(layout: BoxLayout) -> str:
    agents = [cells_name((cell,)) + facing for cell, facing in layout.agents]
    return "_".join(agents + [f"box-{cells_name(box)}" for box in layout.boxes])


def scene(box_map: BoxMap, layout: BoxLayout, actions: tuple[str, ...]) -> Scene:
    cells = product(range(box_map.rows), range(box_map.columns))
    sprites = [Sprite("wall", *cell) for cell in cells if cell not in box_map.floor]
    sprites += [Sprite("goal", *cell) for cell in box_map.goals]
    for box in layout.boxes:
        for cell in box:
            other_half = "".join(facing for facing in OFFSETS if ahead(cell, facing) in box)
            sprites.append(Sprite("large box" if other_half else "box", *cell, facing=other_half))
    for agent, (cell, facing) in enumerate(layout.agents):
        sprites.append(Sprite("agent", *cell, agent, facing))
    return Scene(box_map.rows, box_map.columns, sprites)
