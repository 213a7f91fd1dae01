"""What a learner sees through a user's wrappers, found by playing each history through them.

Pairs of histories that differ only early on show how far back the wrappers remember. After that,
each window of that length is played when it is first asked for, with a random past and future.
Two different inputs for one window would prove the length wrong, and are refused.
"""

from typing import Any

import numpy as np

from decpomdp.core.arrays import Ints, distinct_rows
from decpomdp.core.errors import DecPomdpError
from decpomdp.evaluation.libraries.sb3_scripts import (
    HistoryScript,
    LearnerInput,
    ScriptedEnv,
    random_script,
)

PROBE_PAIRS = 48
EARLY_STEPS = 3  # every other pair differs only within these, which shows the longest memory
MOST_PROBE_STEPS = 300_000  # through the wrappers: about half a minute
TRUSTED_AFTER_STEPS = 20_000  # wrappers that have changed nothing by then are taken to be plain
SCRIPTS_AT_ONCE = 64  # no more, since each shows many windows beside the one that it is for


class Sb3WrapperProbe:
    def __init__(
        self, env: ScriptedEnv, horizon: int, masked: bool, effort: float, subject: str
    ) -> None:
        self.env, self.horizon, self.masked, self.subject = env, horizon, masked, subject
        self.encoding = env.episode.encoding
        self.rng = np.random.default_rng(0)
        self._known = dict[bytes, LearnerInput]()  # by step and window
        self._steps = 0
        self._most_steps = MOST_PROBE_STEPS * effort
        self.changes_observations = False
        originals = [self._script() for _ in range(PROBE_PAIRS)]
        cuts = [
            self.rng.integers(min(horizon, EARLY_STEPS) if pair % 2 else horizon)
            for pair in range(PROBE_PAIRS)
        ]
        other_pasts = [*map(self._other_past, originals, cuts)]
        other_actions = [
            script._replace(actions=self._script(script.symbols).actions) for script in originals
        ]
        scripts = [*originals, *other_pasts, *other_actions, *originals]
        inputs = self._play(scripts)
        keys = np.array([[shown.key() for shown in row] for row in inputs], object)
        original, after_other_past, after_other_actions, _ = keys.reshape(4, PROBE_PAIRS, horizon)
        pair, step = np.nonzero(original != after_other_past)
        remembered = int((step - np.array(cuts)[pair]).max(initial=0)) + 1
        self.history = max(self.encoding.history, remembered)
        self.own_actions = self.encoding.own_actions or bool(
            (original != after_other_actions).any()
        )
        self._store(scripts, inputs)

    def inputs(self, step: int, symbols: Ints, actions: Ints) -> tuple[Any, Any]:
        """The observations and masks for these windows."""
        which, examples = distinct_rows([*symbols.T, *actions.T])
        windows = {self._key(step, symbols[row], actions[row]): row for row in examples}
        keys = [self._key(step, symbols[row], actions[row]) for row in examples]
        while missing := [row for key, row in windows.items() if key not in self._known]:
            if not (self.masked or self.changes_observations) and self._steps > TRUSTED_AFTER_STEPS:
                return plain_observations(
                    self.encoding, self.env.env_agent, step, symbols, actions
                ), None
            scripts = [
                self._ending_in(step, symbols[row], actions[row])
                for row in missing[:SCRIPTS_AT_ONCE]
            ]
            self._store(scripts, self._play(scripts))
        observations, masks, _ = zip(*(self._known[key] for key in keys), strict=True)
        return _stacked(observations, which), _stacked(masks, which) if self.masked else None

    def _script(self, symbols: Ints | None = None) -> HistoryScript:
        return random_script(self.env.episode, self.env.env_agent, self.horizon, self.rng, symbols)

    def _other_past(self, script: HistoryScript, cut: Any) -> HistoryScript:
        """The script with a random past, up to and including the step `cut`."""
        early = np.arange(self.horizon + 1) <= cut
        other = self._script()
        return HistoryScript(*(np.where(early, *pair) for pair in zip(other, script, strict=True)))

    def _ending_in(self, step: int, symbols: Ints, actions: Ints) -> HistoryScript:
        """A random script that has this window at this step."""
        script = self._script()
        ago = np.arange(min(self.history, step + 1))
        script.symbols[step - ago] = symbols[ago]
        script = self._script(script.symbols)
        if self.own_actions:
            script.actions[step - ago] = actions[ago]
        return script

    def _key(self, step: int, symbols: Ints, actions: Ints) -> bytes:
        """The key of a window, whose symbols and actions come latest first."""
        length = min(self.history, step + 1)
        return np.hstack([step, symbols[:length], actions[: length * self.own_actions]]).tobytes()

    def _play(self, scripts: list[HistoryScript]) -> list[list[LearnerInput]]:
        self._steps += len(scripts) * self.horizon
        if self._known and self._steps > self._most_steps:
            raise DecPomdpError(
                f"{self.subject} has wrappers that remember {self.history} steps, which gives too "
                "many histories to play through them. Raise effort, or give it as a Recurrent"
            )
        try:
            return self.env.play(scripts, self.masked, self.rng)
        except DecPomdpError as error:
            raise DecPomdpError(f"{self.subject} has wrappers that {error}") from None
        except Exception as error:  # whatever a user's wrapper raises
            reason = f"{self.subject} has wrappers that failed in a trial episode: {error!r}"
            raise DecPomdpError(reason) from error

    def _store(self, scripts: list[HistoryScript], inputs: list[list[LearnerInput]]) -> None:
        for script, row in zip(scripts, inputs, strict=True):
            for step, shown in enumerate(row):
                key = self._key(step, script.symbols[step::-1], script.actions[step::-1])
                if self._known.setdefault(key, shown).key() != shown.key():
                    raise DecPomdpError(
                        f"{self.subject} has wrappers that show it different things after the same "
                        f"last {self.history} steps. They add noise, remember further back, or "
                        "show what the agent does not observe, such as a reward or the state"
                    )
                self.changes_observations |= not np.array_equal(shown.observation, shown.unwrapped)


def plain_observations(encoding: Any, agent: int, step: int, symbols: Ints, actions: Ints) -> Any:
    """What our own envs give. The windows may be longer than theirs."""
    if not encoding.one_hot:
        return symbols[:, 0]
    return encoding.vectors(
        agent, symbols[:, : encoding.history], actions[:, : encoding.history], step
    )


def _stacked(rows: Any, which: Ints) -> Any:
    if isinstance(rows[0], dict):
        return {key: _stacked([row[key] for row in rows], which) for key in rows[0]}
    return np.stack(rows)[which]
