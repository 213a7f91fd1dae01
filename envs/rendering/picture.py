"""A frame as a picture, and frames as a GIF. All frames of a model have one size."""

import io
from collections import Counter
from collections.abc import Iterable
from functools import cache

from PIL import Image, ImageDraw, ImageFont

from decpomdp.core.files import FilePath, write_file
from decpomdp.core.text import printable
from decpomdp.envs.models.scene import Scene
from decpomdp.envs.rendering.frame import Frame
from decpomdp.envs.rendering.sprites import INK, WHITE, Shape, agent_colour, shapes

CELL, MARGIN, LINE, NARROWEST = 80, 12, 20, 368  # pixels
OVERSAMPLE = 3  # Pillow does not smooth the edges of shapes
FLOOR, GRID = "#f4f1ea", "#d9d4c7"


def draw(frame: Frame) -> Image.Image:
    board = draw_scene(frame.scene) if frame.scene else Image.new("RGB", (0, 0))
    lines = [(frame.heading, INK), (frame.state, INK)]
    lines += [(line, agent_colour(agent)) for agent, line in enumerate(frame.agents)]
    width = max(board.width + 2 * MARGIN, NARROWEST)
    top = board.height + MARGIN * (2 if frame.scene else 1)
    picture = Image.new("RGB", (width, top + LINE * len(lines) + MARGIN), WHITE)
    picture.paste(board, ((width - board.width) // 2, MARGIN))
    pen, font = ImageDraw.Draw(picture), _font(14)
    for row, (line, colour) in enumerate(lines):
        shown = printable(line[:120])
        while font.getlength(shown) > width - 2 * MARGIN:
            shown = shown[:-4] + "..."
        pen.text((MARGIN, top + LINE * row), shown, colour, font)
    return picture


def save_gif(frames: Iterable[Frame], path: FilePath, frames_a_second: float) -> None:
    pictures = (draw(frame) for frame in frames)
    data = io.BytesIO()
    duration = round(1000 / frames_a_second)
    next(pictures).save(
        data, "GIF", save_all=True, append_images=pictures, duration=duration, loop=0
    )
    write_file(path, data.getvalue())


def draw_scene(scene: Scene) -> Image.Image:
    cell = OVERSAMPLE * max(16, min(CELL, 960 // max(scene.rows, scene.columns)))
    board = Image.new("RGB", (scene.columns * cell, scene.rows * cell), FLOOR)
    pen = ImageDraw.Draw(board)
    for top in range(0, board.height, cell):
        for left in range(0, board.width, cell):
            pen.rectangle((left, top, left + cell, top + cell), outline=GRID, width=OVERSAMPLE)
    crowd = Counter((s.row, s.column) for s in scene.sprites if s.kind == "agent")
    placed: Counter[tuple[int, int]] = Counter()
    for sprite in scene.sprites:
        place = (sprite.row, sprite.column)
        size, shift = 1.0, 0.0
        if sprite.kind == "agent" and crowd[place] > 1:  # they shrink, along the diagonal
            size = 1.4 / crowd[place]
            shift = (1 - size) * placed[place] / (crowd[place] - 1)
            placed[place] += 1
        corner = ((sprite.column + shift) * cell, (sprite.row + shift) * cell)
        for shape in shapes(sprite):
            _paint(pen, shape, corner, size * cell / 100)
    return board.reduce(OVERSAMPLE)


def _paint(
    pen: ImageDraw.ImageDraw, shape: Shape, corner: tuple[float, float], unit: float
) -> None:
    points = [corner[index % 2] + unit * value for index, value in enumerate(shape.points)]
    if shape.kind == "label":
        font = _font(max(1, round(36 * unit)))
        pen.text((points[0], points[1]), shape.text, shape.colour, font, anchor="mm")
    elif shape.kind == "polygon":
        pen.polygon(points, shape.colour)
    elif shape.kind == "oval":
        pen.ellipse(points, shape.colour)
    else:
        pen.rectangle(points, shape.colour)


@cache
def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(size)
