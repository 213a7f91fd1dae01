"""The "human" render mode: a window where pygame is installed and has a display, else text."""

import os
from typing import Any

from decpomdp.envs.rendering import picture, text
from decpomdp.envs.rendering.frame import Frame


class Screen:
    def __init__(self, frames_a_second: float) -> None:
        self.frames_a_second = frames_a_second
        self.pygame = _pygame_with_display()
        self.clock = self.pygame and self.pygame.time.Clock()

    def show(self, frame: Frame) -> None:
        pygame = self.pygame
        if pygame is None:
            print(text.draw(frame))
            return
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
            self.clock.tick(self.frames_a_second)

    def close(self) -> None:
        if self.pygame:
            self.pygame.display.quit()


def _pygame_with_display() -> Any:
    os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
    try:
        import pygame
    except ImportError:
        return None
    try:
        pygame.display.init()
    except pygame.error:
        return None
    return None if pygame.display.get_driver() == "offscreen" else pygame
