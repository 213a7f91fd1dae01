"""What it takes to drive one agent."""

from typing import Any, Protocol, runtime_checkable


@runtime_checkable
class Controller(Protocol):
    """Chooses one agent's actions from that agent's observations alone."""

    def reset(self) -> None:
        """Start an episode."""

    def act(self, observation: Any) -> int:
        """The next action. An episode's first observation is the start symbol."""
