"""Scenes: a state as sprites on a grid, from which both text and pictures are drawn."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

Kind = Literal[
    "wall", "goal", "box", "large box", "agent", "door", "tiger", "treasure", "house", "fire",
    "message", "battery", "rock", "drill site", "gear", "beam", "target", "value", "action",
]  # fmt: skip


class Sprite(NamedTuple):
    kind: Kind
    row: int
    column: int
    number: int = 0  # which agent; a level of fire, charge or wear; an index
    facing: str = ""  # N, E, S or W; for half a large box, where its other half is


class Scene(NamedTuple):
    rows: int
    columns: int
    sprites: list[Sprite]  # later ones are drawn on top


Draw = Callable[[Any, tuple[str, ...]], Scene]  # takes a state, and any actions that led to it

FOLD_COLUMNS = 10  # a folded scene has a multiple of so many columns, and twice as many at least


def folded(scene: Scene) -> Scene:
    """Cut a long strip into bands, one below the other, as text is cut into lines."""
    pitch = scene.rows + (scene.rows > 1)  # with a gap, if a band could be mistaken for two
    width = FOLD_COLUMNS * max(math.ceil(math.sqrt(scene.columns * pitch) / FOLD_COLUMNS), 2)
    if scene.columns <= max(width, 3 * scene.rows):
        return scene
    sprites = [
        sprite._replace(
            row=sprite.row + sprite.column // width * pitch, column=sprite.column % width
        )
        for sprite in scene.sprites
    ]
    return Scene((scene.columns - 1) // width * pitch + scene.rows, width, sprites)
