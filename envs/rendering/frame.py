"""A Frame describes one step of an episode. Text and pictures are both drawn from it."""

from typing import NamedTuple

from decpomdp.envs.models.scene import Scene


class Frame(NamedTuple):
    scene: Scene | None  # None for a model that does not say how it looks
    heading: str  # the time step, the reward and the return
    state: str  # a line that names the state
    agents: list[str]  # a line on what each agent did and saw; for a large team, counts instead
