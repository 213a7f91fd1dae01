"""The render modes. "human" is a window where pygame has a display, and otherwise text."""

import os
from typing import Any

import numpy as np

from decpomdp.core.errors import unknown
from decpomdp.envs.rendering import text
from decpomdp.envs.rendering.frame import Frame

RENDER_MODES = ["ansi", "rgb_array", "human"]
FRAMES_A_SECOND = 2  # slow enough to read what each agent did


class Screen:
    def __init__(self, mode: str | None) -> None:
        if mode is not None and mode not in RENDER_MODES:
            raise unknown("render mode", mode, RENDER_MODES)
        self.mode = mode
        self.pygame: Any = None  # until the first frame, and False where there is no display

    def render(self, frame: Frame) -> Any:
        from decpomdp.envs.rendering import picture  # Pillow is slow to import

        if self.mode != "human":
            return text.draw(frame) if self.mode == "ansi" else np.array(picture.draw(frame))
        if self.pygame is None:
            self.pygame = _pygame_with_display()
            self.clock = self.pygame and self.pygame.time.Clock()
        if not (pygame := self.pygame):
            return print(text.draw(frame))
        image = picture.draw(frame)
        pygame.display.init()  # another env may have closed the window that all share
        window = pygame.display.get_surface()
        if window is None or window.get_size() != image.size:
            window = pygame.display.set_mode(image.size)
            pygame.display.set_caption("decpomdp")
        window.blit(pygame.image.frombytes(image.tobytes(), image.size, "RGB"), (0, 0))
        pygame.event.pump()
        pygame.display.flip()
        if pygame.display.get_driver() != "dummy":
            self.clock.tick(FRAMES_A_SECOND)

    def close(self) -> None:
        if self.pygame:
            self.pygame.display.quit()


def _pygame_with_display() -> Any:
    os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
    try:
        import pygame

        pygame.display.init()
    except (ImportError, RuntimeError):  # pygame.error is a RuntimeError
        return False
    return pygame.display.get_driver() != "offscreen" and pygame
