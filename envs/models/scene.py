"""What a state looks like: things on a grid. Both the text and the picture are drawn from this."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

Kind = Literal[
    "wall", "goal", "box", "large box", "agent", "door", "tiger", "treasure", "house", "fire",
    "message", "battery", "rock", "drill site", "gear", "target", "value", "action",
]  # fmt: skip


class Sprite(NamedTuple):
    kind: Kind
    row: int
    column: int
    number: int = 0  # which agent; the level of a fire or a battery; how worn a gear is; an index
    facing: str = ""  # N, E, S or W; for half a large box, where its other half is


class Scene(NamedTuple):
    rows: int
    columns: int
    sprites: list[Sprite]  # later ones are drawn on top


Draw = Callable[[Any, tuple[str, ...]], Scene]  # a state and the actions that led to it, if any

ROUND = 10  # a folded scene has a multiple of so many columns, and twice as many at least


def folded(scene: Scene) -> Scene:
    """A long strip is cut into bands, one below the other, as text is into lines."""
    pitch = scene.rows + (scene.rows > 1)  # with a gap, if a band could be mistaken for two
    width = ROUND * max(math.ceil(math.sqrt(scene.columns * pitch) / ROUND), 2)
    if scene.columns <= max(width, 3 * scene.rows):
        return scene
    sprites = [
        own._replace(row=own.row + own.column // width * pitch, column=own.column % width)
        for own in scene.sprites
    ]
    return Scene((scene.columns - 1) // width * pitch + scene.rows, width, sprites)
