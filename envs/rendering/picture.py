"""Draws a frame as a picture, and an episode as a GIF. All frames of a model have one size."""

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

# Sizes in pixels.
MARGIN = 12
LINE_HEIGHT = 20
FONT_SIZE = 14
MIN_WIDTH = 368  # wide enough for a heading
MAX_CELL_SIZE = 80
MIN_CELL_SIZE = 16
BOARD_SIZE = 960  # cells shrink to keep a board within this, so that it fits a screen

LABEL_SIZE = 36  # in hundredths of a cell: two digits fit in an agent, and longer labels shrink
SHARED_CELL_WIDTH = 1.4  # in cells: the agents in one cell share it, so they overlap a little
MAX_LINE_LENGTH = 120  # a longer line is cut first, as fitting it letter by letter is slow
OVERSAMPLE = 3  # Pillow does not smooth edges, so boards are drawn larger and then reduced
FLOOR_COLOUR = "#f4f1ea"
GRID_COLOUR = "#d9d4c7"


def draw(frame: Frame) -> Image.Image:
    """Draw the frame's scene, if it has one, above its lines of text."""
    board = draw_scene(frame.scene) if frame.scene else Image.new("RGB", (0, 0))
    lines = [(frame.heading, INK), (frame.state, INK)]
    lines += [(line, agent_colour(agent)) for agent, line in enumerate(frame.agents)]
    width = max(board.width + 2 * MARGIN, MIN_WIDTH)
    top = board.height + MARGIN * (2 if frame.scene else 1)
    picture = Image.new("RGB", (width, top + LINE_HEIGHT * len(lines) + MARGIN), WHITE)
    picture.paste(board, ((width - board.width) // 2, MARGIN))
    pen = ImageDraw.Draw(picture)
    font = _font(FONT_SIZE)
    for row, (line, colour) in enumerate(lines):
        shown = printable(line[:MAX_LINE_LENGTH])
        while font.getlength(shown) > width - 2 * MARGIN:
            shown = shown[:-4] + "..."
        pen.text((MARGIN, top + LINE_HEIGHT * row), shown, colour, font)
    return picture


def save_gif(frames: Iterable[Frame], path: FilePath, frames_per_second: float) -> None:
    pictures = (draw(frame) for frame in frames)
    data = io.BytesIO()
    duration = round(1000 / frames_per_second)
    next(pictures).save(
        data, "GIF", save_all=True, append_images=pictures, duration=duration, loop=0
    )
    write_file(path, data.getvalue())


def draw_scene(scene: Scene) -> Image.Image:
    """Draw the grid and the sprites on it."""
    fitting_size = BOARD_SIZE // max(scene.rows, scene.columns)
    cell_size = OVERSAMPLE * max(MIN_CELL_SIZE, min(MAX_CELL_SIZE, fitting_size))
    board = Image.new("RGB", (scene.columns * cell_size, scene.rows * cell_size), FLOOR_COLOUR)
    pen = ImageDraw.Draw(board)
    for top in range(0, board.height, cell_size):
        for left in range(0, board.width, cell_size):
            corners = (left, top, left + cell_size, top + cell_size)
            pen.rectangle(corners, outline=GRID_COLOUR, width=OVERSAMPLE)
    agents_in = Counter(
        (sprite.row, sprite.column) for sprite in scene.sprites if sprite.kind == "agent"
    )
    drawn_in: Counter[tuple[int, int]] = Counter()
    for sprite in scene.sprites:
        cell = (sprite.row, sprite.column)
        scale = 1.0
        shift = 0.0
        if sprite.kind == "agent" and agents_in[cell] > 1:
            # Agents who share a cell shrink, and line up along its diagonal.
            scale = SHARED_CELL_WIDTH / agents_in[cell]
            shift = (1 - scale) * drawn_in[cell] / (agents_in[cell] - 1)
            drawn_in[cell] += 1
        origin = ((sprite.column + shift) * cell_size, (sprite.row + shift) * cell_size)
        unit = scale * cell_size / 100
        for kind, colour, outline, text in shapes(sprite):
            points = [origin[index % 2] + unit * value for index, value in enumerate(outline)]
            if kind == "text":
                font = _font(max(1, round(LABEL_SIZE * unit * min(1, 2.4 / len(text)))))
                pen.text((points[0], points[1]), text, colour, font, anchor="mm")
            else:
                getattr(pen, kind)(points, colour)
    return board.reduce(OVERSAMPLE)


@cache
def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(size)
