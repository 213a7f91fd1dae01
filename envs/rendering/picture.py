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
from decpomdp.envs.rendering.sprites import INK, WHITE, agent_colour, shapes

MARGIN, LINE, FONT, NARROWEST = 12, 20, 14, 368  # pixels; the narrowest still holds a heading
CELL, SMALLEST_CELL, BOARD = 80, 16, 960  # pixels; cells shrink so that a board fits a screen
LABEL = 36  # hundredths of a cell: two digits fit in an agent, and more shrink
CROWD = 1.4  # agents in one cell have this many widths between them, so they overlap a little
LETTERS = 120  # a longer line is cut first, as fitting it letter by letter is slow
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
    pen, font = ImageDraw.Draw(picture), _font(FONT)
    for row, (line, colour) in enumerate(lines):
        shown = printable(line[:LETTERS])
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
    cell = OVERSAMPLE * max(SMALLEST_CELL, min(CELL, BOARD // max(scene.rows, scene.columns)))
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
            size = CROWD / crowd[place]
            shift = (1 - size) * placed[place] / (crowd[place] - 1)
            placed[place] += 1
        corner = ((sprite.column + shift) * cell, (sprite.row + shift) * cell)
        unit = size * cell / 100
        for kind, colour, outline, text in shapes(sprite):
            points = [corner[index % 2] + unit * value for index, value in enumerate(outline)]
            if kind == "text":
                font = _font(max(1, round(LABEL * unit * min(1, 2.4 / len(text)))))
                pen.text((points[0], points[1]), text, colour, font, anchor="mm")
            else:
                getattr(pen, kind)(points, colour)
    return board.reduce(OVERSAMPLE)


@cache
def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(size)
