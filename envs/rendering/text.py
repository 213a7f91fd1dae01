"""Draws a frame as text, for the render mode "ansi" and for terminals."""

from decpomdp.core.text import printable
from decpomdp.envs.models.scene import Scene, Sprite
from decpomdp.envs.rendering.frame import Frame

MIN_CELL_WIDTH = 5  # characters: wide enough that most grids keep their width as things move
ARROWS = {"N": "^", "E": ">", "S": "v", "W": "<", "": ""}
SYMBOLS = {
    "wall": "#", "goal": "G", "box": "b", "large box": "B", "door": "door", "tiger": "tiger",
    "treasure": "$", "house": "H", "fire": "*", "message": "@", "battery": "=", "rock": "o",
    "drill site": "X", "target": "T",
}  # fmt: skip
GEAR_LABELS = ("good", "worn", "fail")


def draw(frame: Frame) -> str:
    grid = _grid(frame.scene) if frame.scene else []
    lines = [frame.heading, *grid, frame.state, *frame.agents]
    return "".join(printable(line).rstrip() + "\n" for line in lines)


def _grid(scene: Scene) -> list[str]:
    cells = [[""] * scene.columns for _ in range(scene.rows)]
    for sprite in scene.sprites:
        cells[sprite.row][sprite.column] += _symbol(sprite)
    width = max(MIN_CELL_WIDTH, *(len(cell) for row in cells for cell in row))
    return [" ".join((cell or ".").center(width) for cell in row) for row in cells]


def _symbol(sprite: Sprite) -> str:
    if sprite.kind == "agent":
        return f"{sprite.number}{ARROWS[sprite.facing]}"
    if sprite.kind in ("value", "action"):
        return f"[{sprite.number}]" if sprite.kind == "value" else f"a{sprite.number}"
    if sprite.kind == "gear":
        return GEAR_LABELS[min(sprite.number, 2)]
    if sprite.kind == "beam":
        return f"|{sprite.number}|"
    return SYMBOLS[sprite.kind] * max(sprite.number, 1)
