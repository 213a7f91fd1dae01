"""What a learner sees through a user's wrappers, found by playing each history through them.

Pairs of histories that differ only early on show how far back the wrappers remember. After that,
each window of that length is played when it is first asked for, with a random past and future.
Two different sights for one window would prove the length wrong, and are refused.
"""

from typing import Any

import numpy as np

from decpomdp.core.arrays import Ints, distinct_rows
from decpomdp.core.errors import DecPomdpError
from decpomdp.evaluation.libraries.puppets import Script, Sight, Stage, random_script

PAIRS, EARLY = (
    48,
    3,
)  # every other pair differs within so many steps, which shows the longest memory
MOST_STEPS = 300_000  # through the wrappers: about half a minute
TRUSTED = 20_000  # steps after which wrappers that have changed nothing are taken to change nothing
AT_ONCE = 64  # scripts, since each shows many windows beside its own


class Wrapped:
    def __init__(self, stage: Stage, horizon: int, masked: bool, effort: float, place: str) -> None:
        self.stage, self.horizon, self.masked, self.place = stage, horizon, masked, place
        self.encoding, self.rng = stage.episode.encoding, np.random.default_rng(0)
        self._known, self._steps, self._most = dict[bytes, Sight](), 0, MOST_STEPS * effort
        self.changes_observations = False
        firsts = [self._script() for _ in range(PAIRS)]
        cuts = [
            self.rng.integers(min(horizon, EARLY) if pair % 2 else horizon) for pair in range(PAIRS)
        ]
        others = [*map(self._other_past, firsts, cuts)]
        acting = [own._replace(done=self._script(own.seen).done) for own in firsts]
        scripts = [*firsts, *others, *acting, *firsts]
        sights = self._play(scripts)
        keys = np.array([[own.key() for own in row] for row in sights], object)
        first, other, acted, _ = keys.reshape(4, PAIRS, horizon)
        pair, step = np.nonzero(first != other)
        self.history = max(
            self.encoding.history, int((step - np.array(cuts)[pair]).max(initial=0)) + 1
        )
        self.own_actions = self.encoding.own_actions or bool((first != acted).any())
        self._learn(scripts, sights)

    def show(self, step: int, seen: Ints, done: Ints) -> tuple[Any, Any]:
        """The observations and masks for these windows."""
        which, examples = distinct_rows([*seen.T, *done.T])
        windows = {self._key(step, seen[row], done[row]): row for row in examples}
        keys = [self._key(step, seen[row], done[row]) for row in examples]
        while missing := [row for key, row in windows.items() if key not in self._known]:
            if not (self.masked or self.changes_observations) and self._steps > TRUSTED:
                return plain_observations(self.encoding, self.stage.seat, step, seen, done), None
            scripts = [self._ending_in(step, seen[row], done[row]) for row in missing[:AT_ONCE]]
            self._learn(scripts, self._play(scripts))
        observations, masks, _ = zip(*(self._known[key] for key in keys), strict=True)
        return _stacked(observations, which), _stacked(masks, which) if self.masked else None

    def _script(self, seen: Ints | None = None) -> Script:
        return random_script(self.stage.episode, self.stage.seat, self.horizon, self.rng, seen)

    def _other_past(self, script: Script, cut: Any) -> Script:
        early, other = np.arange(self.horizon + 1) <= cut, self._script()
        return Script(*(np.where(early, *pair) for pair in zip(other, script, strict=True)))

    def _ending_in(self, step: int, seen: Ints, done: Ints) -> Script:
        script, ago = self._script(), np.arange(min(self.history, step + 1))
        script.seen[step - ago] = seen[ago]
        script = self._script(script.seen)
        if self.own_actions:
            script.done[step - ago] = done[ago]
        return script

    def _key(self, step: int, seen: Ints, done: Ints) -> bytes:
        """Both come latest first."""
        length = min(self.history, step + 1)
        return np.hstack([step, seen[:length], done[: length * self.own_actions]]).tobytes()

    def _play(self, scripts: list[Script]) -> list[list[Sight]]:
        self._steps += len(scripts) * self.horizon
        if self._known and self._steps > self._most:
            raise DecPomdpError(
                f"{self.place} has wrappers that remember {self.history} steps, which gives too "
                "many histories to play through them. Raise effort, or give it as a Recurrent"
            )
        try:
            return self.stage.play(scripts, self.masked, self.rng)
        except DecPomdpError as error:
            raise DecPomdpError(f"{self.place} has wrappers that {error}") from None
        except Exception as error:  # whatever a user's wrapper raises
            reason = f"{self.place} has wrappers that failed in a trial episode: {error!r}"
            raise DecPomdpError(reason) from error

    def _learn(self, scripts: list[Script], sights: list[list[Sight]]) -> None:
        for script, row in zip(scripts, sights, strict=True):
            for step, sight in enumerate(row):
                key = self._key(step, script.seen[step::-1], script.done[step::-1])
                if self._known.setdefault(key, sight).key() != sight.key():
                    raise DecPomdpError(
                        f"{self.place} has wrappers that show it different things after the same "
                        f"last {self.history} steps. They add noise, remember further back, or "
                        "show what the agent does not observe, such as a reward or the state"
                    )
                self.changes_observations |= not np.array_equal(sight.observation, sight.unwrapped)


def plain_observations(encoding: Any, agent: int, step: int, seen: Ints, done: Ints) -> Any:
    """What our own envs give. The windows may be longer than theirs."""
    if not encoding.one_hot:
        return seen[:, 0]
    return encoding.vectors(agent, seen[:, : encoding.history], done[:, : encoding.history], step)


def _stacked(rows: Any, which: Ints) -> Any:
    if isinstance(rows[0], dict):
        return {key: _stacked([own[key] for own in rows], which) for key in rows[0]}
    return np.stack(rows)[which]
