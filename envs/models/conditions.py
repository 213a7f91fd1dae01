"""What a table leaves open: what agents see at first, when an episode ends, and what is allowed.

The table still has a row for a terminal state and for a forbidden joint action. Such a row is dead:
it stays where it is, for no reward, and its observation means nothing.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Flags, Floats, Ints
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.names import Names, Spaces
from decpomdp.envs.models.table import Table, steps_along_rows

Masks = tuple[Flags, ...]  # [agent][symbol, action]: observations, and last the start symbol


class Conditions(NamedTuple):
    """Each is None in a plain Dec-POMDP."""

    opening: Table | None = None  # a row for each state, whose outcomes are first observations
    terminal: Flags | None = None  # [state]
    allowed: tuple[Flags, ...] | None = None  # [agent][state, action]; all in a terminal state

    @property
    def plain(self) -> bool:
        return all(part is None for part in self)

    def arrays(self) -> dict[str, np.ndarray]:
        """Those that it has, under the names by which files and digests know them."""
        found = {} if self.terminal is None else {"terminal": self.terminal}
        found |= {f"allowed_{agent}": own for agent, own in enumerate(self.allowed or ())}
        opening = self.opening._asdict() if self.opening else {}
        return found | {f"opening_{name}": column for name, column in opening.items()}

    def going_on(self, names: Names) -> Flags:
        """[state] whether it is not terminal."""
        return np.ones(len(names.states), bool) if self.terminal is None else ~self.terminal

    def live_rows(self, names: Names) -> Flags:
        live = self.going_on(names)[None]
        if self.allowed is None:
            return np.tile(live[0], names.joint_actions)
        for own in self.allowed:
            live = (live[:, None] & own.T).reshape(-1, len(names.states))
        return live.ravel()

    def onward(self, names: Names, table: Table) -> Flags:
        """[outcome] whether it can happen, and a step follows it."""
        live = self.live_rows(names).repeat(np.diff(table.first))
        return np.asarray(live & self.going_on(names)[table.next_state])


def first_symbols(names: Names, start: Floats, opening: Table | None) -> tuple[Ints, Ints, Floats]:
    """How an episode can begin: states, [case, agent] symbols, and probabilities."""
    if opening is None:
        state: Ints = np.flatnonzero(start)
        return state, np.tile(names.observation_counts, (len(state), 1)), start[state]
    chance = start[opening.next_state] * opening.probability
    state, seen = opening.next_state[chance > 0], opening.observation[chance > 0]
    return state.astype(np.int64), names.observation_parts()[seen], chance[chance > 0]


def masks_of(names: Names, start: Floats, table: Table, conditions: Conditions) -> Masks | None:
    """What each symbol allows. One that no decision follows allows all."""
    if conditions.allowed is None:
        return None
    kinds = [np.unique(own, axis=0, return_inverse=True)[1].ravel() for own in conditions.allowed]
    examples = [np.full(count + 1, -1) for count in names.observation_counts]
    for state, symbols in _decisions(names, start, table, conditions):
        for agent, (kind, example, seen) in enumerate(zip(kinds, examples, symbols.T, strict=True)):
            example[seen] = np.where(example[seen] < 0, state, example[seen])
            if len(odd := np.flatnonzero(kind[example[seen]] != kind[state])):
                pair = sorted([example[seen[odd[0]]], state[odd[0]]])
                raise _look_alike(names, conditions.allowed[agent], agent, seen[odd[0]], pair)
    pairs = zip(conditions.allowed, examples, strict=True)
    return tuple(own[example] | (example < 0)[:, None] for own, example in pairs)


def forbidden(spaces: Spaces, agent: int, symbol: int, action: int, mask: Flags) -> str:
    """Why an action cannot be taken."""
    names = spaces.actions[agent]
    allowed = [f"{own} ('{names[own]}')" for own in np.flatnonzero(mask)]
    return (
        f"{spaces.agents[agent]} may not take action {action} ('{names[action]}') when "
        f"{_sight(spaces, agent, symbol)}, but only {', '.join(allowed):.200}"
    )


def _sight(spaces: Spaces, agent: int, symbol: int) -> str:
    names = spaces.observations[agent]
    return f"it sees '{names[symbol]}'" if symbol < len(names) else "it has seen nothing yet"


def _decisions(
    names: Names, start: Floats, table: Table, conditions: Conditions
) -> Iterator[tuple[Ints, Ints]]:
    """Blocks of the states in which the team can come to act, with the symbols just seen."""
    going_on, parts = conditions.going_on(names), names.observation_parts()
    state, symbols, _ = first_symbols(names, start, conditions.opening)
    yield state[going_on[state]], symbols[going_on[state]]
    reachable = np.isfinite(steps_along_rows(start, table.first, table.next_state))
    used = conditions.live_rows(names) & np.tile(reachable, names.joint_actions)
    for row, block in table.blocks():
        counts = used[row + block.rows()] & going_on[block.next_state]
        yield block.next_state[counts], parts[block.observation[counts]]


def _look_alike(
    names: Names, allowed: Flags, agent: int, symbol: int, states: list[int]
) -> DecPomdpError:
    def choice(state: int) -> str:
        actions = [names.actions[agent][own] for own in np.flatnonzero(allowed[state])]
        return f"{actions!s:.200} in state '{names.states[state]}'"

    return DecPomdpError(
        f"{names.agents[agent]} may take {' and '.join(map(choice, states))}, but in both "
        f"{_sight(names, agent, symbol)}. What an agent may do must follow from its latest "
        "observation, so let that tell the two apart"
    )
