"""How each kind of sprite looks, as shapes in a cell that runs from 0 to 100 both ways."""

import math
from functools import partial
from typing import NamedTuple

from decpomdp.envs.models.scene import Sprite

AGENT_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#56b4e9", "#8c6d00")
INK = "#22272e"
WHITE = "#ffffff"
ORANGE = "#f39c2b"
GEAR_COLOURS = ("#2ea44f", ORANGE, "#e23b1e")  # good, worn, failed
INDEX_COLOURS = ("#ffffff", "#ffd98a", "#f59b7a", "#b9a3e3", "#9fd3c7", "#a8c7f0")  # used in turn
FACING_TRIANGLES = {
    "N": (50, 2, 32, 28, 68, 28), "E": (98, 50, 72, 32, 72, 68),
    "S": (50, 98, 32, 72, 68, 72), "W": (2, 50, 28, 32, 28, 68),
}  # fmt: skip
FLAME_OUTLINE = (
    (-22, 0), (-34, -28), (-24, -58), (-14, -42), (2, -92), (16, -48), (26, -62), (34, -26), (22, 0)
)  # fmt: skip


class Shape(NamedTuple):
    """One filled figure or label of a sprite."""

    kind: str  # the method of Pillow's ImageDraw that draws it
    colour: str
    points: tuple[float, ...]  # x and y in turn: two corners, a polygon's points or a text's centre
    text: str = ""


def _shape(kind: str, colour: str, *points: float) -> Shape:
    return Shape(kind, colour, points)


box = partial(_shape, "rectangle")
oval = partial(_shape, "ellipse")
polygon = partial(_shape, "polygon")

_FIXED_SHAPES = {
    "wall": [box("#59626e", 0, 0, 100, 100)],
    "goal": [box("#bfe6c4", 2, 2, 98, 98)],
    "box": [box("#a9772f", 18, 18, 82, 82), box("#dcae62", 25, 25, 75, 75)],
    "door": [
        box("#7a4a21", 20, 4, 80, 98),
        box("#9c6633", 28, 12, 72, 44),
        box("#9c6633", 28, 62, 72, 90),
        oval("#f2cf5b", 66, 48, 76, 58),
    ],
    "tiger": [
        oval(INK, 10, 10, 38, 38),
        oval(INK, 62, 10, 90, 38),
        oval(ORANGE, 17, 17, 33, 33),
        oval(ORANGE, 67, 17, 83, 33),
        oval(ORANGE, 10, 18, 90, 92),
        oval(WHITE, 30, 58, 70, 90),
        polygon(INK, 45, 18, 55, 18, 50, 42),
        polygon(INK, 33, 22, 40, 19, 41, 35),
        polygon(INK, 67, 22, 60, 19, 59, 35),
        polygon(INK, 10, 50, 10, 58, 27, 56),
        polygon(INK, 90, 50, 90, 58, 73, 56),
        polygon(INK, 12, 65, 16, 73, 28, 66),
        polygon(INK, 88, 65, 84, 73, 72, 66),
        oval(INK, 31, 43, 41, 53),
        oval(INK, 59, 43, 69, 53),
        polygon(INK, 42, 62, 58, 62, 50, 73),
        box(INK, 42, 78, 58, 81),
    ],
    "treasure": [
        oval("#f2c230", 22, 22, 54, 54),
        oval("#ffdc5e", 44, 16, 78, 52),
        box("#8a5424", 14, 44, 86, 86),
        box("#d9a520", 14, 44, 86, 53),
        box("#d9a520", 44, 50, 56, 68),
    ],
    "house": [
        box("#d9c7a5", 20, 46, 80, 92),
        polygon("#6d4c41", 8, 48, 50, 14, 92, 48),
        box("#6d4c41", 42, 64, 58, 92),
    ],
    "message": [
        box("#e5c76b", 16, 28, 84, 74),
        polygon("#b8952e", 16, 28, 84, 28, 50, 56),
    ],
    "rock": [polygon("#8d7f73", 6, 94, 12, 74, 30, 64, 46, 76, 50, 94)],
    "target": [
        oval("#e23b1e", 18, 18, 82, 82),
        oval(WHITE, 29, 29, 71, 71),
        oval("#e23b1e", 40, 40, 60, 60),
    ],
    "drill site": [
        oval("#d8a184", 6, 6, 94, 94),
        oval("#a85f3c", 16, 16, 84, 84),
        oval("#4a2616", 38, 38, 62, 62),
    ],
}


def shapes(sprite: Sprite) -> list[Shape]:
    """List the shapes that make up a sprite, in the order in which they are drawn."""
    if sprite.kind == "agent":
        colour = agent_colour(sprite.number)
        pointer = [polygon(colour, *FACING_TRIANGLES[sprite.facing])] if sprite.facing else []
        body = oval(colour, 20, 20, 80, 80)
        return [*pointer, body, Shape("text", WHITE, (50, 50), str(sprite.number))]
    if sprite.kind == "large box":
        return [_half_box(sprite.facing, 8, "#6b3f16"), _half_box(sprite.facing, 16, "#b0702e")]
    if sprite.kind == "fire":
        size = min(0.3 + 0.3 * sprite.number, 1.0)
        return [_flame(size, "#e23b1e"), _flame(0.55 * size, "#ffc933")]
    if sprite.kind == "battery":
        colour = "#2ea44f" if sprite.number > 1 else "#e23b1e"
        bars = [box(colour, 17 + 22 * bar, 37, 35 + 22 * bar, 63) for bar in range(3)]
        case = [box(INK, 10, 30, 86, 70), box(INK, 86, 42, 93, 58)]
        return case + bars[: sprite.number]
    if sprite.kind in ("value", "action"):
        colour = INDEX_COLOURS[sprite.number % len(INDEX_COLOURS)]
        diamond = polygon(colour, 50, 6, 94, 50, 50, 94, 6, 50)
        tile = box(colour, 8, 8, 92, 92) if sprite.kind == "value" else diamond
        return [tile, Shape("text", INK, (50, 50), str(sprite.number))]
    if sprite.kind == "gear":
        return _gear(min(sprite.number, 2))
    if sprite.kind == "beam":
        return _beam(min(sprite.number, 4))
    return _FIXED_SHAPES[sprite.kind]


def agent_colour(agent: int) -> str:
    return AGENT_COLOURS[agent % len(AGENT_COLOURS)]


def _half_box(other_half: str, margin: int, colour: str) -> Shape:
    left, top, right, bottom = (0 if side == other_half else margin for side in "WNES")
    return box(colour, left, top, 100 - right, 100 - bottom)


def _gear(wear: int) -> list[Shape]:
    """Draw a gear. A worn one has shorter teeth, and a failed one also has a crack."""
    tip = 37 if wear else 44
    tooth = ((-14, 31), (-8, tip), (8, tip), (14, 31))  # degrees from its middle, and radius
    points = []
    for middle in range(0, 360, 45):
        for offset, radius in tooth:
            angle = math.radians(middle + offset)
            points += [50 + radius * math.cos(angle), 50 + radius * math.sin(angle)]
    gear = [polygon(GEAR_COLOURS[wear], *points), oval(WHITE, 39, 39, 61, 61)]
    crack = polygon(INK, 66, 14, 38, 52, 50, 54, 34, 86, 64, 46, 52, 44)
    return [*gear, crack] if wear == 2 else gear


def _beam(crack: int) -> list[Shape]:
    """Draw a beam with a crack, which at size 4 goes right through."""
    beam = box(GEAR_COLOURS[2] if crack == 4 else "#8b98a8", 2, 22, 98, 78)
    depth, width = 14 * crack, 3 + 2.5 * crack
    kink = 22 + depth / 2
    left, right = (56 - width / 2, kink, 50 - width, 22), (50 + width, 22, 56 + width / 2, kink)
    outline = *left, *right, 48, 22 + depth
    return [beam, polygon(INK, *outline)] if crack else [beam]


def _flame(size: float, colour: str) -> Shape:
    points = (value for x, y in FLAME_OUTLINE for value in (50 + size * x, 94 + size * y))
    return polygon(colour, *points)
