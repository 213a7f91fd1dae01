"""Cooperative box pushing (Seuken and Zilberstein, 2007), as its public file has it.

Two agents turn and move in a row of four cells, and each observes only what is in front of it. One
agent can push a small box into the goal. The large box pays far more, but both must push it at
once. After any box reaches the goal, the problem starts again.

The full rules are in docs/problems.md#box_pushing.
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
PUSHED_COLUMNS = {  # in each goal state, the columns whose box has reached the goal
    "leftBoxAtGoal": [0],
    "rightBoxAtGoal": [3],
    "bothSmallAtGoal": [0, 3],
    "largeBoxAtGoal": [1, 2],
}
GOAL_STATES = tuple(PUSHED_COLUMNS)

Pose = tuple[int, str]  # cell from 1 to 4, and facing
Poses = tuple[Pose, ...]
BoxPushingState = Poses | str  # the agents' poses, or one of GOAL_STATES

START: Poses = ((1, "E"), (4, "W"))

# The public file has one mistake. From these poses, when both agents move forward and only the
# first succeeds, the second ends up facing south.
MISTAKE_BEFORE: Poses = ((2, "E"), (4, "W"))
MISTAKE_INTENDED: Poses = ((3, "E"), (4, "W"))
MISTAKE_AFTER: Poses = ((3, "E"), (4, "S"))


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
        """The reward follows what the agents attempt, whether or not it succeeds."""
        in_the_way = obstacles(poses, actions)
        if in_the_way.count("largeBox") == 2:
            return large_reward - 2 * step_cost
        bumps = sum(obstacle in ("wall", "otherAgent", "largeBox") for obstacle in in_the_way)
        if in_the_way.count("emptyField") == 2 and ahead(poses[0]) == ahead(poses[1]):
            bumps = 2
        return small_reward * in_the_way.count("smallBox") - bump_cost * bumps - 2 * step_cost

    def outcomes(state: BoxPushingState, actions: tuple[str, ...]) -> Iterator[Result]:
        if isinstance(state, str):
            yield START, observe(START), 1.0, 0.0
            return
        for executed, chance in independent(coin(action, "stay", success) for action in actions):
            after = state_after(state, executed)
            if (state, actions, after) == (MISTAKE_BEFORE, ("moveForward",) * 2, MISTAKE_INTENDED):
                after = MISTAKE_AFTER
            yield after, observe(after), chance, reward(state, actions)

    all_poses = list(itertools.product(range(1, 5), COMPASS))
    pairs = [(left, right) for left in all_poses for right in all_poses if left[0] < right[0]]
    return Model.from_rules(
        START,
        outcomes,
        actions=[ACTIONS] * 2,
        observations=[OBSERVATIONS] * 2,
        states=[*GOAL_STATES, *pairs],
        state_name=state_name,
        scene=scene,
    )


def turned(facing: str, action: str) -> str:
    quarter_turns = {"turnLeft": -1, "turnRight": 1}.get(action, 0)
    return COMPASS[(COMPASS.index(facing) + quarter_turns) % 4]


def ahead(pose: Pose) -> int:
    """The next cell to the east or west, or the agent's own if it faces north or south."""
    cell, facing = pose
    return cell + {"E": 1, "W": -1}.get(facing, 0)


def observe(state: BoxPushingState) -> tuple[str, ...]:
    if isinstance(state, str):
        return ("emptyField",) * 2
    return in_front(state[0], state[1]), in_front(state[1], state[0])


def in_front(pose: Pose, other: Pose) -> str:
    cell, facing = pose
    if facing == "N":
        return "smallBox" if cell in (1, 4) else "largeBox"
    if facing == "S" or not 1 <= ahead(pose) <= 4:
        return "wall"
    return "otherAgent" if ahead(pose) == other[0] else "emptyField"


def obstacles(poses: Poses, actions: tuple[str, ...]) -> list[str]:
    """List what is in front of each agent that moves forward, and "" for any other agent."""
    pairs = zip(observe(poses), actions, strict=True)
    return [obstacle if action == "moveForward" else "" for obstacle, action in pairs]


def state_after(poses: Poses, executed: tuple[str, ...]) -> BoxPushingState:
    """Return the next state, given the executed actions. One that failed counts as "stay"."""
    in_the_way = obstacles(poses, executed)
    if in_the_way == ["largeBox"] * 2:
        return "largeBoxAtGoal"
    if in_the_way == ["smallBox"] * 2:
        return "bothSmallAtGoal"
    if "smallBox" in in_the_way:
        return "leftBoxAtGoal" if in_the_way[0] == "smallBox" else "rightBoxAtGoal"
    left, right = (
        (ahead(pose) if obstacle == "emptyField" else pose[0], turned(pose[1], action))
        for pose, obstacle, action in zip(poses, in_the_way, executed, strict=True)
    )
    return poses if left[0] == right[0] else (left, right)


def state_name(state: BoxPushingState) -> str:
    if isinstance(state, str):
        return state
    return "s" + "".join(f"{cell}{facing}" for cell, facing in state)


def scene(state: BoxPushingState, actions: tuple[str, ...]) -> Scene:
    """Draw the boxes and agents. A goal state shows only the pushers, as it places no other."""
    pushed = PUSHED_COLUMNS[state] if isinstance(state, str) else []
    sprites = [Sprite("goal", 0, column) for column in range(4)]
    for column, other_half in enumerate(["", "E", "W", ""]):
        row = 0 if column in pushed else 1
        sprites.append(Sprite("large box" if other_half else "box", row, column, facing=other_half))
    sprites += [Sprite("agent", 1, column, column // 2, "N") for column in pushed]
    for agent, (cell, facing) in enumerate(() if isinstance(state, str) else state):
        sprites.append(Sprite("agent", 2, cell - 1, agent, facing))
    return Scene(3, 4, sprites)
