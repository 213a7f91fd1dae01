"""A problem's rules: a start, and a function that lists the outcomes of a step."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

from decpomdp.core.errors import check_function

T = TypeVar("T")

Result = tuple[Any, Sequence[Hashable], float, float]  # next state, observations, chance, reward
Outcomes = Callable[[Any, tuple[Any, ...]], Iterable[Result]]
Choices = int | Sequence[Hashable]  # one agent's actions or observations, or how many


def independent(chances: Iterable[Iterable[tuple[T, float]]]) -> list[tuple[tuple[T, ...], float]]:
    """The joint distribution of independent events, each a list of (result, probability)."""
    joint: list[tuple[tuple[T, ...], float]] = [((), 1.0)]
    for event in chances:
        results = [(result, chance) for result, chance in event if chance > 0]
        joint = [
            ((*earlier, result), so_far * chance)
            for earlier, so_far in joint
            for result, chance in results
        ]
    return joint


def coin(heads: T, tails: T, chance: float) -> list[tuple[T, float]]:
    """An event that comes up heads with the given chance."""
    return [(heads, chance), (tails, 1 - chance)]


class Rules(NamedTuple):
    """The functions that Model.from_rules takes."""

    outcomes: Outcomes
    first_observations: Callable[[Any], Any] | None
    terminal: Callable[[Any], bool] | None
    legal: Callable[[Any, int], Iterable[Any]] | None

    def check(self) -> None:
        arguments = [("state", "actions"), ("state",), ("state",), ("state", "agent")]
        for name, function, own in zip(self._fields, self, arguments, strict=True):
            if function is not None or name == "outcomes":
                check_function(name, function, *own)
