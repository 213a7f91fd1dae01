"""Cooperative box pushing (Seuken and Zilberstein, 2007), as its public file has it.

Its rules are in docs/problems.md#box_pushing.
"""

import itertools
from collections.abc import Iterator

from decpomdp.core.errors import probability
from decpomdp.envs.builders.rules import Result, coin, independent
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.scene import Scene, Sprite

ACTIONS = ("turnLeft", "turnRight", "moveForward", "stay")
OBSERVATIONS = ("emptyField", "wall", "otherAgent", "smallBox", "largeBox")
COMPASS = "NESW"
GOALS = ("leftBoxAtGoal", "rightBoxAtGoal", "bothSmallAtGoal", "largeBoxAtGoal")

Pose = tuple[int, str]  # cell from 1 to 4, and facing
Poses = tuple[Pose, ...]
State = Poses | str  # or one of GOALS

START: Poses = ((1, "E"), (4, "W"))
SLIP_FROM, SLIP_INTENDED, SLIP_TO = ((2, "E"), (4, "W")), ((3, "E"), (4, "W")), ((3, "E"), (4, "S"))


def box_pushing(
    *,
    success: float = 0.9,
    step_cost: float = 0.1,
    bump_cost: float = 5.0,
    small_reward: float = 10.0,
    large_reward: float = 100.0,
) -> Model:
    probability("success", success)

    def reward(poses: Poses, actions: tuple[str, ...]) -> float:
        met = meets(poses, actions)
        if met.count("largeBox") == 2:
            return large_reward - 2 * step_cost
        bumps = sum(seen in ("wall", "otherAgent", "largeBox") for seen in met)
        if met.count("emptyField") == 2 and ahead(poses[0]) == ahead(poses[1]):
            bumps = 2
        return small_reward * met.count("smallBox") - bump_cost * bumps - 2 * step_cost

    def outcomes(state: State, actions: tuple[str, ...]) -> Iterator[Result]:
        if isinstance(state, str):
            yield START, look(START), 1.0, 0.0
            return
        for done, chance in independent(coin(action, "stay", success) for action in actions):
            after = move(state, done)
            if (state, actions, after) == (SLIP_FROM, ("moveForward",) * 2, SLIP_INTENDED):
                after = SLIP_TO
            yield after, look(after), chance, reward(state, actions)

    poses = list(itertools.product(range(1, 5), COMPASS))
    pairs = [(left, right) for left in poses for right in poses if left[0] < right[0]]
    return Model.from_rules(
        START,
        outcomes,
        actions=[ACTIONS] * 2,
        observations=[OBSERVATIONS] * 2,
        states=[*GOALS, *pairs],
        state_name=name,
        scene=scene,
    )


def turned(facing: str, action: str) -> str:
    return COMPASS[(COMPASS.index(facing) + {"turnLeft": -1, "turnRight": 1}.get(action, 0)) % 4]


def ahead(pose: Pose) -> int:
    cell, facing = pose
    return cell + {"E": 1, "W": -1}.get(facing, 0)


def look(state: State) -> tuple[str, ...]:
    if isinstance(state, str):
        return ("emptyField",) * 2
    return sight(state[0], state[1]), sight(state[1], state[0])


def sight(pose: Pose, other: Pose) -> str:
    cell, facing = pose
    if facing == "N":
        return "smallBox" if cell in (1, 4) else "largeBox"
    if facing == "S" or not 1 <= ahead(pose) <= 4:
        return "wall"
    return "otherAgent" if ahead(pose) == other[0] else "emptyField"


def meets(poses: Poses, actions: tuple[str, ...]) -> list[str]:
    """What is in the way of each agent that moves forward."""
    pairs = zip(look(poses), actions, strict=True)
    return [seen if action == "moveForward" else "" for seen, action in pairs]


def move(poses: Poses, done: tuple[str, ...]) -> State:
    """The state after the actions that succeeded."""
    met = meets(poses, done)
    if met == ["largeBox"] * 2:
        return "largeBoxAtGoal"
    if met == ["smallBox"] * 2:
        return "bothSmallAtGoal"
    if "smallBox" in met:
        return "leftBoxAtGoal" if met[0] == "smallBox" else "rightBoxAtGoal"
    left, right = (
        (ahead(pose) if seen == "emptyField" else pose[0], turned(pose[1], action))
        for pose, seen, action in zip(poses, met, done, strict=True)
    )
    return poses if left[0] == right[0] else (left, right)


def name(state: State) -> str:
    return state if isinstance(state, str) else "s" + "".join(f"{cell}{way}" for cell, way in state)


def scene(state: State, actions: tuple[str, ...]) -> Scene:
    """A goal state does not say where an idle agent stands, so it shows the pushers alone."""
    pushed = dict(zip(GOALS, ([0], [3], [0, 3], [1, 2]), strict=True)).get(name(state), [])
    sprites = [Sprite("goal", 0, column) for column in range(4)]
    for column, other_half in enumerate(["", "E", "W", ""]):
        row = 0 if column in pushed else 1
        sprites.append(Sprite("large box" if other_half else "box", row, column, facing=other_half))
    sprites += [Sprite("agent", 1, column, column // 2, "N") for column in pushed]
    for agent, (cell, way) in enumerate(() if isinstance(state, str) else state):
        sprites.append(Sprite("agent", 2, cell - 1, agent, way))
    return Scene(3, 4, sprites)
