"""How each kind of sprite looks, as shapes in a cell that runs from 0 to 100 both ways."""

from typing import NamedTuple

from decpomdp.envs.models.scene import Sprite

AGENT_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#56b4e9", "#8c6d00")
INK, WHITE, ORANGE = "#22272e", "#ffffff", "#f39c2b"
NOSES = {
    "N": (50, 2, 32, 28, 68, 28), "E": (98, 50, 72, 32, 72, 68),
    "S": (50, 98, 32, 72, 68, 72), "W": (2, 50, 28, 32, 28, 68),
}  # fmt: skip


class Shape(NamedTuple):
    kind: str  # box and oval take two corners; polygon takes its points; label takes its centre
    points: tuple[float, ...]
    colour: str
    text: str = ""


_FIXED = {
    "wall": [Shape("box", (0, 0, 100, 100), "#59626e")],
    "goal": [Shape("box", (2, 2, 98, 98), "#bfe6c4")],
    "box": [Shape("box", (18, 18, 82, 82), "#a9772f"), Shape("box", (25, 25, 75, 75), "#dcae62")],
    "door": [
        Shape("box", (20, 4, 80, 98), "#7a4a21"),
        Shape("box", (28, 12, 72, 44), "#9c6633"),
        Shape("box", (28, 62, 72, 90), "#9c6633"),
        Shape("oval", (66, 48, 76, 58), "#f2cf5b"),
    ],
    "tiger": [
        Shape("oval", (10, 10, 38, 38), INK),
        Shape("oval", (62, 10, 90, 38), INK),
        Shape("oval", (17, 17, 33, 33), ORANGE),
        Shape("oval", (67, 17, 83, 33), ORANGE),
        Shape("oval", (10, 18, 90, 92), ORANGE),
        Shape("oval", (30, 58, 70, 90), WHITE),
        Shape("polygon", (45, 18, 55, 18, 50, 42), INK),
        Shape("polygon", (33, 22, 40, 19, 41, 35), INK),
        Shape("polygon", (67, 22, 60, 19, 59, 35), INK),
        Shape("polygon", (10, 50, 10, 58, 27, 56), INK),
        Shape("polygon", (90, 50, 90, 58, 73, 56), INK),
        Shape("polygon", (12, 65, 16, 73, 28, 66), INK),
        Shape("polygon", (88, 65, 84, 73, 72, 66), INK),
        Shape("oval", (31, 43, 41, 53), INK),
        Shape("oval", (59, 43, 69, 53), INK),
        Shape("polygon", (42, 62, 58, 62, 50, 73), INK),
        Shape("box", (42, 78, 58, 81), INK),
    ],
    "treasure": [
        Shape("oval", (22, 22, 54, 54), "#f2c230"),
        Shape("oval", (44, 16, 78, 52), "#ffdc5e"),
        Shape("box", (14, 44, 86, 86), "#8a5424"),
        Shape("box", (14, 44, 86, 53), "#d9a520"),
        Shape("box", (44, 50, 56, 68), "#d9a520"),
    ],
    "house": [
        Shape("box", (20, 46, 80, 92), "#d9c7a5"),
        Shape("polygon", (8, 48, 50, 14, 92, 48), "#6d4c41"),
        Shape("box", (42, 64, 58, 92), "#6d4c41"),
    ],
    "message": [
        Shape("box", (16, 28, 84, 74), "#e5c76b"),
        Shape("polygon", (16, 28, 84, 28, 50, 56), "#b8952e"),
    ],
    "rock": [Shape("polygon", (6, 94, 12, 74, 30, 64, 46, 76, 50, 94), "#8d7f73")],
    "drill site": [
        Shape("oval", (6, 6, 94, 94), "#d8a184"),
        Shape("oval", (16, 16, 84, 84), "#a85f3c"),
        Shape("oval", (38, 38, 62, 62), "#4a2616"),
    ],
}


def shapes(sprite: Sprite) -> list[Shape]:
    if sprite.kind == "agent":
        colour = agent_colour(sprite.number)
        nose = [Shape("polygon", NOSES[sprite.facing], colour)] if sprite.facing else []
        body = Shape("oval", (20, 20, 80, 80), colour)
        return [*nose, body, Shape("label", (50, 50), WHITE, str(sprite.number))]
    if sprite.kind == "large box":
        return [_half_box(sprite.facing, 8, "#6b3f16"), _half_box(sprite.facing, 16, "#b0702e")]
    if sprite.kind == "fire":
        size = min(0.3 + 0.3 * sprite.number, 1.0)
        return [_flame(size, "#e23b1e"), _flame(0.55 * size, "#ffc933")]
    if sprite.kind == "battery":
        colour = "#2ea44f" if sprite.number > 1 else "#e23b1e"
        bars = [Shape("box", (17 + 22 * bar, 37, 35 + 22 * bar, 63), colour) for bar in range(3)]
        case = [Shape("box", (10, 30, 86, 70), INK), Shape("box", (86, 42, 93, 58), INK)]
        return case + bars[: sprite.number]
    return _FIXED[sprite.kind]


def agent_colour(agent: int) -> str:
    return AGENT_COLOURS[agent % len(AGENT_COLOURS)]


def _half_box(other_half: str, margin: int, colour: str) -> Shape:
    left, top, right, bottom = (0 if side == other_half else margin for side in "WNES")
    return Shape("box", (left, top, 100 - right, 100 - bottom), colour)


def _flame(size: float, colour: str) -> Shape:
    outline = [
        (-22, 0),
        (-34, -28),
        (-24, -58),
        (-14, -42),
        (2, -92),
        (16, -48),
        (26, -62),
        (34, -26),
        (22, 0),
    ]
    return Shape(
        "polygon", tuple(v for x, y in outline for v in (50 + size * x, 94 + size * y)), colour
    )
