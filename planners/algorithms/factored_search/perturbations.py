"""The perturbations that push a few neighbouring agents out of a local optimum.

Each changes the rules [agent, step, context] of a patch's core in place. All but `splice` also flag
in `held` [agent, step] those to keep fixed for one sweep. The other rules then adapt to the change,
where otherwise it would just be undone.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Flags, Ints
from decpomdp.planners.kernels.improvement.circuits import Small

FARTHEST_STEPS = 3  # by which a splice moves rules
FARTHEST_AGENTS = 2
OVERHANG = 0.3  # of the steps; a splice may begin or end so far outside, and so often takes an end


class CoreInfo(NamedTuple):
    """What a perturbation knows of the core's agents, and its source of random numbers."""

    actions: Ints  # [agent] the number of actions
    observations: Ints  # [agent] the number of observations
    contexts: Ints  # [agent] the number of contexts
    alternatives: Sequence[Small]  # other rules that would fit these agents
    rng: np.random.Generator


def other_action(rules: Small, held: Flags, core: CoreInfo) -> None:
    """The first agent takes another action at one step. Early steps matter most."""
    step = min(core.rng.integers(rules.shape[1], size=2))
    shift = core.rng.integers(1, max(core.actions[0], 2))
    rules[0, step] = (rules[0, step] + shift) % core.actions[0]
    held[0, step] = True


def other_actions(rules: Small, held: Flags, core: CoreInfo) -> None:
    """The nearest few agents all change at one step: to one action, or each to another."""
    rng, step = core.rng, core.rng.integers(rules.shape[1])
    few = slice(rng.integers(min(2, len(rules)), len(rules) + 1))
    shift = 1 + rules[few, step] if rng.random() < 0.5 else rng.integers(core.actions.max())
    rules[few, step], held[few, step] = shift % core.actions[few, None], True


def other_reaction(rules: Small, held: Flags, core: CoreInfo) -> None:
    """The first agent gets a random action for each latest observation, at one step or at all."""
    rng, count, contexts = core.rng, core.observations[0], core.contexts[0]
    steps = slice(None) if rng.random() < 0.5 else rng.integers(rules.shape[1])
    answers = rng.integers(core.actions[0], size=count)
    rules[0, steps, :contexts] = answers[np.arange(contexts) * count // contexts]
    held[0, steps] = True


def blind_agents(rules: Small, held: Flags, core: CoreInfo) -> None:
    """One or two agents keep to one action."""
    for agent in range(len(rules))[: core.rng.integers(1, 3)]:
        rules[agent], held[agent] = core.rng.integers(core.actions[agent]), True


def fresh_start(rules: Small, held: Flags, core: CoreInfo) -> None:
    """All agents ignore their observations, and follow random sequences of actions."""
    rules[:] = core.rng.integers(core.actions[:, None], size=rules.shape[:2])[:, :, None]


def shift_in_time(rules: Small, held: Flags, core: CoreInfo) -> None:
    """From some step on, all agents act a step sooner or a step later."""
    step = min(core.rng.integers(rules.shape[1], size=2))
    if core.rng.random() < 0.5:
        rules[:, step:-1] = rules[:, step + 1 :].copy()
    else:
        rules[:, step + 1 :] = rules[:, step:-1].copy()


def copy_alternative(rules: Small, held: Flags, core: CoreInfo) -> None:
    """The nearest few agents take over rules from another start, or from like agents elsewhere."""
    if not core.alternatives:
        return other_action(rules, held, core)
    alternative = core.alternatives[int(core.rng.integers(len(core.alternatives)))]
    count = core.rng.integers((len(rules) + 1) // 2, len(rules) + 1)
    rules[:count], held[:count] = alternative[:count], True


def splice(rules: Small, core: CoreInfo) -> None:
    """Over a stretch of steps, all agents take rules from another policy, time or teammate.

    This moves a convention as a whole, where a few agents alone could only break it. Like agents
    are usually numbered along a line or a ring, so their rules are passed along in that order.
    """
    rng, (agents, steps, _) = core.rng, rules.shape
    source = [rules, *core.alternatives][rng.integers(len(core.alternatives) + 1)]
    moves = ("in time", "along the team", "not at all")
    move, donor, delay = moves[rng.integers(2 if source is rules else 3)], np.arange(agents), 0
    if move == "in time":
        delay = _either_way(rng, 1, FARTHEST_STEPS)
    elif move == "along the team":
        delay = _either_way(rng, 0, FARTHEST_STEPS)
        other = np.roll(donor, _either_way(rng, 1, FARTHEST_AGENTS))
        sizes = np.stack([core.actions, core.observations])
        donor = np.where((sizes[:, other] == sizes).all(axis=0), other, donor)
    begin, end = (steps * np.sort(rng.uniform(-OVERHANG, 1 + OVERHANG, 2))).astype(int)
    stretch = np.unique(np.arange(begin, end + 1).clip(0, steps - 1))
    rules[:, stretch] = source[donor][:, (stretch - delay).clip(0, steps - 1)]


def _either_way(rng: np.random.Generator, least: int, most: int) -> int:
    return int(rng.choice((-1, 1)) * rng.integers(least, most + 1))


Perturbation = Callable[[Small, Flags, CoreInfo], None]
PERTURBATIONS: tuple[Perturbation, ...] = (
    other_action,
    other_actions,
    other_actions,
    other_reaction,
    blind_agents,
    fresh_start,
    shift_in_time,
    copy_alternative,
    copy_alternative,
)
