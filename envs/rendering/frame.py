"""One moment of an episode, in words and as a scene."""

from typing import NamedTuple

from decpomdp.envs.models.scene import Scene


class Frame(NamedTuple):
    scene: Scene | None  # None for a model that does not say how it looks
    heading: str
    state: str
    agents: list[str]  # what each agent did and saw; or of a crowd, how many did and saw what
