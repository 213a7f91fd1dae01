"""The render modes of an env. "human" opens a window if pygame has a display, or else prints."""

import os
from typing import Any

import numpy as np

from decpomdp.core.errors import unknown
from decpomdp.envs.rendering import text
from decpomdp.envs.rendering.frame import Frame

RENDER_MODES = ["ansi", "rgb_array", "human"]
FRAMES_PER_SECOND = 2  # slow enough to read what each agent did


class Screen:
    """Renders the frames of one env, in one of the RENDER_MODES."""

    def __init__(self, mode: str | None) -> None:
        if mode is not None and mode not in RENDER_MODES:
            raise unknown("render mode", mode, RENDER_MODES)
        self.mode = mode
        self.pygame: Any = None  # the module, from the first frame on; False without a display

    def render(self, frame: Frame) -> Any:
        """Return the frame as text or as an RGB array. In "human" mode, show it instead."""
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
            self.clock.tick(FRAMES_PER_SECOND)

    def close(self) -> None:
        if self.pygame:
            self.pygame.display.quit()


def _pygame_with_display() -> Any:
    """Return the pygame module if it is installed and can open a window, or else False."""
    os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
    try:
        import pygame

        pygame.display.init()
    except (ImportError, RuntimeError):  # pygame.error is a RuntimeError
        return False
    return pygame.display.get_driver() != "offscreen" and pygame
