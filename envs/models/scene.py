"""What a state looks like: things on a grid. Both the text and the picture are drawn from this."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

Kind = Literal[
    "wall", "goal", "box", "large box", "agent", "door", "tiger", "treasure", "house", "fire",
    "message", "battery", "rock", "drill site", "gear",
]  # fmt: skip


class Sprite(NamedTuple):
    kind: Kind
    row: int
    column: int
    number: int = 0  # which agent; the level of a fire or a battery; how worn a gear is
    facing: str = ""  # N, E, S or W; for half a large box, where its other half is


class Scene(NamedTuple):
    rows: int
    columns: int
    sprites: list[Sprite]  # later ones are drawn on top


Draw = Callable[[Any, tuple[str, ...]], Scene]  # a state and the actions that led to it, if any
