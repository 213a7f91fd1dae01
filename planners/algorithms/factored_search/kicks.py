"""Ways to push a few agents out of a local optimum.

A kick changes the rules of a patch's core, [agent, step, context], and says which of them to hold
for one sweep. The others then adapt to those, where otherwise they would just be changed back.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Flags, Ints
from decpomdp.planners.kernels.improvement.circuits import Small


class Setting(NamedTuple):
    actions: Ints  # [agent] counts
    observations: Ints
    contexts: Ints
    donors: Sequence[Small]  # other rules that would fit these agents
    rng: np.random.Generator


def other_action(rules: Small, held: Flags, setting: Setting) -> None:
    """The first agent takes another action at one step. Early steps matter most."""
    step = min(setting.rng.integers(rules.shape[1], size=2))
    rules[0, step] = (
        rules[0, step] + setting.rng.integers(1, max(setting.actions[0], 2))
    ) % setting.actions[0]
    held[0, step] = True


def other_actions(rules: Small, held: Flags, setting: Setting) -> None:
    """The nearest few all change at one step: to one action, or each to another."""
    rng, step = setting.rng, setting.rng.integers(rules.shape[1])
    few = slice(rng.integers(min(2, len(rules)), len(rules) + 1))
    shift = 1 + rules[few, step] if rng.random() < 0.5 else rng.integers(setting.actions.max())
    rules[few, step], held[few, step] = shift % setting.actions[few, None], True


def other_reflex(rules: Small, held: Flags, setting: Setting) -> None:
    """The first agent answers its latest observation anew, at one step or at all."""
    rng, count, contexts = setting.rng, setting.observations[0], setting.contexts[0]
    steps = slice(None) if rng.random() < 0.5 else rng.integers(rules.shape[1])
    answers = rng.integers(setting.actions[0], size=count)
    rules[0, steps, :contexts], held[0, steps] = (
        answers[np.arange(contexts) * count // contexts],
        True,
    )


def other_habit(rules: Small, held: Flags, setting: Setting) -> None:
    """One or two agents keep to one action."""
    for agent in range(len(rules))[: setting.rng.integers(1, 3)]:
        rules[agent], held[agent] = setting.rng.integers(setting.actions[agent]), True


def fresh_start(rules: Small, held: Flags, setting: Setting) -> None:
    """All ignore what they see, and follow random plans."""
    rules[:] = setting.rng.integers(setting.actions[:, None], size=rules.shape[:2])[:, :, None]


def other_beat(rules: Small, held: Flags, setting: Setting) -> None:
    """From some step on, all act a step sooner or a step later."""
    step = min(setting.rng.integers(rules.shape[1], size=2))
    if setting.rng.random() < 0.5:
        rules[:, step:-1] = rules[:, step + 1 :].copy()
    else:
        rules[:, step + 1 :] = rules[:, step:-1].copy()


def graft(rules: Small, held: Flags, setting: Setting) -> None:
    """The nearest few take over rules from another start, or from agents like them elsewhere."""
    if not setting.donors:
        return other_action(rules, held, setting)
    donor = setting.donors[int(setting.rng.integers(len(setting.donors)))]
    count = setting.rng.integers((len(rules) + 1) // 2, len(rules) + 1)
    rules[:count], held[:count] = donor[:count], True


Kick = Callable[[Small, Flags, Setting], None]
KICKS: tuple[Kick, ...] = (
    other_action,
    other_actions,
    other_actions,
    other_reflex,
    other_habit,
    fresh_start,
    other_beat,
    graft,
    graft,
)
