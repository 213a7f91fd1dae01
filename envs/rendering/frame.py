"""One moment of an episode, in words and as a scene."""

from typing import NamedTuple

from decpomdp.envs.interfaces.episode import Episode
from decpomdp.envs.models.scene import Scene


class Frame(NamedTuple):
    scene: Scene | None  # None for a model that does not say how it looks
    heading: str
    state: str
    agents: list[str]  # what each agent did and saw


def frame_of(episode: Episode) -> Frame:
    model = episode.model
    actions = tuple(model.actions[agent][done] for agent, done in enumerate(episode.actions))
    reports = [
        f"{action}, sees {model.observations[agent][episode.seen[agent]]}"
        for agent, action in enumerate(actions)
    ] or ["has seen nothing yet"] * len(model.agents)
    return Frame(
        model.scene(episode.state, actions) if model.scene else None,
        f"step {episode.time} of {episode.horizon}, reward {episode.reward:.6g}, "
        f"return {episode.total:.6g}",
        f"state {model.states[episode.state]}",
        [f"{agent}: {report}" for agent, report in zip(model.agents, reports, strict=True)],
    )
