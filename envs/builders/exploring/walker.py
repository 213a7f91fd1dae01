"""Finding our way in an env: to a state by its route, and on in a copy or in the env itself."""

import copy
import operator
import random
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.builders.exploring.attributes import Attributes, attributes_of
from decpomdp.envs.builders.exploring.records import (
    END,
    Arrival,
    Joint,
    Leg,
    Route,
    State,
    choices_of,
)
from decpomdp.envs.builders.exploring.snapshots import Snapshot, seed_all
from decpomdp.envs.drivers import SEEDS, Driver, Moment, driver_of
from decpomdp.envs.models.values import portable, text_of

RETRIES = 50_000  # to meet a state again, where seeds do not bring it back
FEW_RETRIES = 60  # where copies would do, and replays are only to confirm them
RESETS_COMPARED = 60

KEY_ADVICE = (
    "Let `state` return all that decides what happens next, such as hidden variables, a count of "
    "the steps if the env ends or changes with it, and noise that was drawn ahead"
)


T = TypeVar("T")


class Method(NamedTuple):
    copies: bool = True  # or else each trial replays its route
    fresh: bool = False  # whether each reset is an env's first, as later ones depend on the past
    added: tuple[str, ...] = ()  # the env's attributes that complete its own key


class StartOver(Exception):
    """With the method in its `args`, as the present one has proven wrong."""


class OutOfReach(Exception):
    """A few replays did not lead to a state."""


class Walker:
    def __init__(
        self, make_env: Callable[[], Any], key: Callable[[Any], Any] | None, team_reward: str
    ) -> None:
        self.make_env, self.key, self.team_reward = make_env, key or _own_state, team_reward
        self.key_was_given = key is not None
        self.method, self._met, self._news = Method(), set[tuple[int, str]](), dict[Any, Any]()
        self._arrivals: dict[Arrival, Arrival] = {}  # one object for each, to keep reports small
        self.drifting: set[str] = set()  # attributes such as a count of the resets, or their seed
        self.reward_range: tuple[float, float] = (0.0, 0.0)
        self.on_step: Callable[[], None] = lambda: None
        self._begin()
        self.actions = self.driver.actions()

    def _begin(self) -> None:
        # Where noise cannot be seeded, `driver` may come to be a copy, until the next reset.
        self.original = self.driver = driver_of(self.make_env(), self.team_reward)
        self.latest = Snapshot(self.driver)  # its generators are the driver's

    def renew(self, close: bool = True) -> None:
        if close:
            self.close()
        self._begin()

    def choose_method(self, rng: random.Random) -> None:
        """New envs are for a reset that depends on the past, but not for one with hidden noise."""

        def first_reset(seed: int) -> Arrival:
            self.renew()
            return self.reset(seed)

        seeds = [rng.randrange(SEEDS) for _ in range(RESETS_COMPARED)]
        first = [*map(self.reset, seeds)]
        if any(
            own != self.reset(seed) or own != self.reset(seed)
            for seed, own in zip(seeds, first, strict=True)
        ):
            self.method = Method(
                fresh=all(first_reset(own) == first_reset(own) for own in seeds[::5])
            )

    def attributes(self, driver: Driver) -> Attributes:
        held = attributes_of(driver)
        return {path: text for path, text in held.items() if path not in self.drifting}

    def any_joint(self, state: State, rng: random.Random) -> Joint:
        pairs = zip(state.allowed, self.actions, strict=True)
        return tuple(rng.choice(choices_of(allowed, len(actions))) for allowed, actions in pairs)

    def reset(self, seed: int) -> Arrival:
        self.on_step()
        seed_all(self.latest.generators, seed)
        self.driver = self.original
        return self._arrival(self.driver, self.driver.reset(seed))

    def step(self, driver: Driver, joint: Joint) -> tuple[Arrival, float]:
        self.on_step()
        moment = driver.step([*map(copy.copy, map(operator.getitem, self.actions, joint))])
        self.note_rewards(moment.reward)
        return self._arrival(driver, moment), moment.reward

    def note_rewards(self, *rewards: float) -> None:
        rewards += self.reward_range
        self.reward_range = min(rewards), max(rewards)

    def reach(self, route: Route, rng: random.Random, copies: bool) -> None:
        """Bring the driver to the route's last state."""
        for attempt in range(RETRIES if not self.method.copies else 1 if copies else FEW_RETRIES):
            if self.method.fresh:
                self.renew()
            if self._follow(route, rng, vary=attempt > 0):
                return
        if not self.method.copies:
            raise DecPomdpError(
                f"the state {route[-1].state.key} cannot be met again. {KEY_ADVICE}"
            )
        if not copies:
            raise OutOfReach
        if not self._follow_by_copies(route, rng):
            raise StartOver(self.method._replace(copies=False))

    def close(self) -> None:
        getattr(self.original.env, "close", lambda: None)()

    def _follow(self, route: Route, rng: random.Random, vary: bool) -> bool:
        for joint, seed, state in route:
            seed = rng.randrange(SEEDS) if vary and rng.random() < 0.5 else seed
            if joint is None:
                arrival, self.latest = self.reset(seed), Snapshot(self.driver)
            else:
                seed_all(self.latest.generators, seed)
                arrival = self.step(self.driver, joint)[0]
            if arrival.state != state:
                return False
        return True

    def _follow_by_copies(self, route: Route, rng: random.Random) -> bool:
        """Try each step until it leads where it once did."""
        if not any(self._follow(route[:1], rng, vary=own > 0) for own in range(RETRIES)):
            return False
        for joint, seed, state in route[1:]:
            assert joint is not None
            self.latest = Snapshot(self.driver)
            for _ in range(RETRIES):
                seed_all(self.latest.generators, seed)
                arrived, arrival, _ = self._step_copy(joint)
                if arrival.state == state:
                    break
                seed = rng.randrange(SEEDS)
            else:
                return False
            seed_all(self.latest.generators, seed)
            if self.step(self.driver, joint)[0].state != state:
                self.driver = arrived
        return True

    def _step_copy(self, joint: Joint) -> tuple[Driver, Arrival, float]:
        return self._in_copy(lambda own: (own, *self.step(own, joint)))

    def _in_copy(self, work: Callable[[Driver], T]) -> T:
        """If the fault is the env's own, it will come again without copies."""
        try:
            return work(self.latest.copy())
        except Exception:
            raise StartOver(self.method._replace(copies=False)) from None

    def _key_of(self, driver: Driver) -> str:
        key = text_of(self.key(driver.env))
        held = attributes_of(driver) if self.method.added else {}
        return " ".join([key, *(f"{path}={held.get(path)}" for path in self.method.added)])

    def _arrival(self, driver: Driver, moment: Moment) -> Arrival:
        state = END if moment.over else State(self._key_of(driver), moment.allowed)
        arrival = Arrival(state, tuple(map(text_of, moment.observations)))
        if arrival not in self._arrivals:
            for place, value in zip(enumerate(arrival.seen), moment.observations, strict=True):
                if place not in self._met:
                    self._met.add(place)
                    self._news[place] = portable(value)
        return self._arrivals.setdefault(arrival, arrival)

    def episode(
        self, script: Route, choose: Callable[[State, int], Joint], horizon: int, rng: random.Random
    ) -> Iterator[tuple[Route, Joint | None, Arrival, float]]:
        """Steps without copies, each after its route. They keep to the script while it holds."""
        if script and self.method.fresh:
            self.renew()
        arrival = self.reset(seed := script[0].seed if script else rng.randrange(SEEDS))
        yield (), None, arrival, 0.0
        route: Route = (Leg(None, seed, arrival.state),)
        self.latest = Snapshot(self.driver)
        while (step := len(route)) <= horizon and arrival.state != END:
            scripted = (
                script[step]
                if step < len(script) and arrival.state == script[step - 1].state
                else None
            )
            joint = (scripted and scripted.joint) or choose(arrival.state, step - 1)
            seed_all(
                self.latest.generators, seed := scripted.seed if scripted else rng.randrange(SEEDS)
            )
            arrival, reward = self.step(self.driver, joint)
            yield route, joint, arrival, reward
            route = (*route, Leg(joint, seed, arrival.state))


def _own_state(env: Any) -> Any:
    for owner in (env, getattr(env, "unwrapped", env)):
        try:
            if (state := getattr(owner, "state", None)) is not None:
                return state() if callable(state) else state
        except NotImplementedError:
            pass
    raise DecPomdpError(
        "this env has no state(), so from_env needs `state`: a function from the env to a key for "
        "all that decides what happens next, such as lambda env: env.unwrapped.positions"
    )
