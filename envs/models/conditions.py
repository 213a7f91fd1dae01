"""What a model may have besides its table: first observations, terminal states and action masks.

The table still has a row for a terminal state and for a forbidden joint action. Such a row is
*dead*: it stays where it is, for no reward, and its observation means nothing. The other rows are
*live*.

An agent's *symbols* are its observations, and after those a start symbol for having seen nothing.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Flags, Floats, Ints
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.names import Names, Spaces
from decpomdp.envs.models.table import Table, steps_along_rows

Masks = tuple[Flags, ...]  # [agent][symbol, action] whether the action is allowed


class Conditions(NamedTuple):
    """First observations, terminal states and allowed actions. A plain Dec-POMDP has none."""

    opening: Table | None = None  # a row for each state, whose outcomes are first observations
    terminal: Flags | None = None  # [state]
    allowed: tuple[Flags, ...] | None = None  # [agent][state, action]; all in a terminal state

    @property
    def plain(self) -> bool:
        return all(part is None for part in self)

    def arrays(self) -> dict[str, np.ndarray]:
        """The arrays that are present, under the names by which files and digests know them."""
        arrays = {} if self.terminal is None else {"terminal": self.terminal}
        arrays |= {f"allowed_{agent}": mask for agent, mask in enumerate(self.allowed or ())}
        opening = self.opening._asdict() if self.opening else {}
        return arrays | {f"opening_{name}": column for name, column in opening.items()}

    def non_terminal(self, names: Names) -> Flags:
        """Flag the states that are not terminal."""
        return np.ones(len(names.states), bool) if self.terminal is None else ~self.terminal

    def live_rows(self, names: Names) -> Flags:
        """Flag the rows whose state is not terminal, and whose joint action is allowed there."""
        live = self.non_terminal(names)[None]
        if self.allowed is None:
            return np.tile(live[0], names.joint_actions)
        for allowed in self.allowed:
            live = (live[:, None] & allowed.T).reshape(-1, len(names.states))
        return live.ravel()

    def onward(self, names: Names, table: Table) -> Flags:
        """Flag the outcomes of live rows that do not end the episode."""
        live = self.live_rows(names).repeat(np.diff(table.first))
        return np.asarray(live & self.non_terminal(names)[table.next_state])


def first_symbols(names: Names, start: Floats, opening: Table | None) -> tuple[Ints, Ints, Floats]:
    """List the ways to begin an episode: states, symbols as [way, agent], and probabilities."""
    if opening is None:
        state: Ints = np.flatnonzero(start)
        return state, np.tile(names.observation_counts, (len(state), 1)), start[state]
    chance = start[opening.next_state] * opening.probability
    state, observation = opening.next_state[chance > 0], opening.observation[chance > 0]
    return state.astype(np.int64), names.observation_parts()[observation], chance[chance > 0]


def masks_of(names: Names, start: Floats, table: Table, conditions: Conditions) -> Masks | None:
    """Find the actions that each symbol allows, and refuse a model in which that is ambiguous.

    A symbol that is never followed by a decision allows all actions.
    """
    if conditions.allowed is None:
        return None
    # [agent][state] a number for each distinct mask
    mask_ids = [
        np.unique(allowed, axis=0, return_inverse=True)[1].ravel() for allowed in conditions.allowed
    ]
    # [agent][symbol] a state in which the agent acts on that symbol, or -1
    examples = [np.full(count + 1, -1) for count in names.observation_counts]
    for state, symbols in _decisions(names, start, table, conditions):
        for agent, symbol in enumerate(symbols.T):
            mask_id, example = mask_ids[agent], examples[agent]
            example[symbol] = np.where(example[symbol] < 0, state, example[symbol])
            if len(clashes := np.flatnonzero(mask_id[example[symbol]] != mask_id[state])):
                ambiguous = symbol[clashes[0]]
                pair = sorted([example[ambiguous], state[clashes[0]]])
                raise _ambiguous_mask(names, conditions.allowed[agent], agent, ambiguous, pair)
    pairs = zip(conditions.allowed, examples, strict=True)
    return tuple(allowed[example] | (example < 0)[:, None] for allowed, example in pairs)


def forbidden(spaces: Spaces, agent: int, symbol: int, action: int, mask: Flags) -> str:
    """Word the error message for an action that an agent's mask forbids."""
    names = spaces.actions[agent]
    allowed = [f"{index} ('{names[index]}')" for index in np.flatnonzero(mask)]
    return (
        f"{spaces.agents[agent]} may not take action {action} ('{names[action]}') when "
        f"{describe_symbol(spaces, agent, symbol)}, but only {', '.join(allowed):.200}"
    )


def describe_symbol(spaces: Spaces, agent: int, symbol: int) -> str:
    names = spaces.observations[agent]
    return f"it sees '{names[symbol]}'" if symbol < len(names) else "it has seen nothing yet"


def _decisions(
    names: Names, start: Floats, table: Table, conditions: Conditions
) -> Iterator[tuple[Ints, Ints]]:
    """Yield blocks of the states in which the team can come to act, with its latest symbols."""
    non_terminal, parts = conditions.non_terminal(names), names.observation_parts()
    state, symbols, _ = first_symbols(names, start, conditions.opening)
    yield state[non_terminal[state]], symbols[non_terminal[state]]
    reachable = np.isfinite(steps_along_rows(start, table.first, table.next_state))
    used = conditions.live_rows(names) & np.tile(reachable, names.joint_actions)
    for row, block in table.blocks():
        acts = used[row + block.rows()] & non_terminal[block.next_state]
        yield block.next_state[acts], parts[block.observation[acts]]


def _ambiguous_mask(
    names: Names, allowed: Flags, agent: int, symbol: int, states: list[int]
) -> DecPomdpError:
    def choice(state: int) -> str:
        actions = [names.actions[agent][action] for action in np.flatnonzero(allowed[state])]
        return f"{actions!s:.200} in state '{names.states[state]}'"

    return DecPomdpError(
        f"{names.agents[agent]} may take {' and '.join(map(choice, states))}, but in both "
        f"{describe_symbol(names, agent, symbol)}. What an agent may do must follow from its "
        "latest observation, so let that tell the two apart"
    )
