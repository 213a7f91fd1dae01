"""Stepping one env: seeded resets and steps, replays of a route, and steps in copies of the env."""

import contextlib
import copy
import operator
import random
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.builders.exploring.attributes import Attributes, attributes_of
from decpomdp.envs.builders.exploring.records import (
    END,
    ActionTuple,
    KeyedState,
    Route,
    RouteStep,
    Successor,
    TrialResult,
    allowed_actions,
)
from decpomdp.envs.builders.exploring.snapshots import Snapshot, seed_all
from decpomdp.envs.drivers import SEED_LIMIT, Driver, SingleAgentDriver, TimeStep, driver_of
from decpomdp.envs.models.values import portable, text_of

MAX_REPLAYS = 50_000  # to reach a state again, where its seeds do not bring it back
MAX_CONFIRMING_REPLAYS = 60  # the same where copies are in use, and replays only confirm them
RESETS_COMPARED = 60  # to see whether a reset depends on more than its seed

KEY_ADVICE = (
    "Let `state` return all that decides what happens next, such as hidden variables, a count of "
    "the steps if the env ends or changes with it, and noise that was drawn ahead"
)

T = TypeVar("T")
# The route so far, the joint action taken after it (None for the reset), and the result.
EpisodeStep = tuple[Route, ActionTuple | None, TrialResult]


class TrialStrategy(NamedTuple):
    """How trials are made. Exploration begins with the cheapest way, and falls back as it must."""

    use_copies: bool = True  # or else each trial replays its route from the reset
    new_env_per_reset: bool = False  # for an env whose reset depends on earlier episodes
    key_attributes: tuple[str, ...] = ()  # the paths of the attributes that complete env.state()
    share_table: bool = True  # whether the env's transition table P is taken never to change


class StartOver(Exception):
    """The strategy has proven wrong, so exploration must start again with the one in `args`."""


class OutOfReach(Exception):
    """A few replays of a route did not lead to its state."""


class EnvStepper:
    """Holds one env, and gives its states as keys and its observations as text."""

    def __init__(
        self, make_env: Callable[[], Any], key: Callable[[Any], Any] | None, team_reward: str
    ) -> None:
        self.make_env = make_env
        self.key = key
        self.key_is_observation = False  # known after the first reset
        self.team_reward = team_reward
        self.strategy = TrialStrategy()
        self.ignored_attributes: set[str] = set()  # such as a count of the resets, or their seed
        self.reward_range: tuple[float, float] = (0.0, 0.0)
        self.table: Any = None  # the env's transition table, which its copies share
        self.table_as_made: Any = None
        self.on_step: Callable[[], None] = lambda: None
        self._known_observations: set[tuple[int, str]] = set()  # by agent and text
        self._new_observations: dict[tuple[int, str], Any] = {}  # those not yet reported
        self._successors: dict[Successor, Successor] = {}  # interned, to keep pickles small
        self.remake_env(close=False)
        self.actions = self.driver.actions()
        self.single_agent = isinstance(self.driver, SingleAgentDriver)

    def remake_env(self, close: bool = True) -> None:
        if close:
            self.close()
        # Where noise cannot be seeded, `driver` may come to be a copy, until the next reset.
        self.original = self.driver = driver_of(self.make_env(), self.team_reward)
        self.table, self.table_as_made = (
            _transition_table(self.driver.env) if self.strategy.share_table else (None, None)
        )
        self.take_snapshot()

    def take_snapshot(self) -> Snapshot:
        """Keep the driver as it is now. The snapshot's generators are the driver's."""
        self.snapshot = Snapshot(self.driver, self.table)
        return self.snapshot

    def check_table(self) -> None:
        """Start over with the table as an attribute like any other, if it has changed."""
        if self.table != self.table_as_made:
            raise StartOver(self.strategy._replace(share_table=False))

    def close(self) -> None:
        getattr(self.original.env, "close", lambda: None)()

    def choose_strategy(self, rng: random.Random) -> None:
        """Use a new env for each reset, if resets depend on the past and not on hidden noise."""

        def reset_new_env(seed: int) -> Successor:
            self.remake_env()
            return self.reset(seed)

        seeds = [rng.randrange(SEED_LIMIT) for _ in range(RESETS_COMPARED)]
        starts = [*map(self.reset, seeds)]
        if any(
            start != self.reset(seed) or start != self.reset(seed)
            for seed, start in zip(seeds, starts, strict=True)
        ):
            new_envs_agree = all(reset_new_env(seed) == reset_new_env(seed) for seed in seeds[::5])
            self.strategy = TrialStrategy(new_env_per_reset=new_envs_agree)

    def start_over_without_copies(self) -> StartOver:
        return StartOver(self.strategy._replace(use_copies=False))

    def attributes(self, driver: Driver, lengths: bool = False) -> Attributes:
        items = attributes_of(driver, self.table, lengths).items()
        return {path: text for path, text in items if path not in self.ignored_attributes}

    def random_joint_action(self, state: KeyedState, rng: random.Random) -> ActionTuple:
        return tuple(
            rng.choice(allowed_actions(allowed, len(actions)))
            for allowed, actions in zip(state.allowed, self.actions, strict=True)
        )

    def reset(self, seed: int) -> Successor:
        self.on_step()
        seed_all(self.snapshot.generators, seed)
        self.driver = self.original
        return self._successor(self.driver, self.driver.reset(seed))

    def step(self, driver: Driver, joint_action: ActionTuple) -> TrialResult:
        result = self._step_driver(driver, joint_action)
        self.widen_reward_range(result.reward)
        return TrialResult(self._successor(driver, result), result.reward)

    def unrecorded_step(self, driver: Driver, joint_action: ActionTuple) -> TrialResult:
        """Take a step whose reward and observations must not count, as its state was made up."""
        result = self._step_driver(driver, joint_action)
        return TrialResult(self._as_text(driver, result), result.reward)

    def _step_driver(self, driver: Driver, joint_action: ActionTuple) -> TimeStep:
        self.on_step()
        actions = map(operator.getitem, self.actions, joint_action)
        return driver.step([copy.copy(action) for action in actions])

    def widen_reward_range(self, *rewards: float) -> None:
        rewards += self.reward_range
        self.reward_range = min(rewards), max(rewards)

    def episode(
        self,
        prefix: Route,
        policy: Callable[[KeyedState, int], ActionTuple],
        horizon: int,
        rng: random.Random,
    ) -> Iterator[EpisodeStep]:
        """Play an episode in the env itself.

        It takes the steps of the prefix wherever it is in the prefix's state, and otherwise
        `policy(state, step)`.
        """
        if prefix and self.strategy.new_env_per_reset:
            self.remake_env()
        seed = prefix[0].seed if prefix else rng.randrange(SEED_LIMIT)
        start = self.reset(seed)
        yield (), None, TrialResult(start, 0.0)
        route: Route = (RouteStep(None, seed, start.state),)
        self.take_snapshot()
        while (step := len(route)) <= horizon and (state := route[-1].state) != END:
            if step < len(prefix) and state == prefix[step - 1].state:
                joint_action, seed, _ = prefix[step]
            else:
                joint_action = policy(state, step - 1)
                seed = rng.randrange(SEED_LIMIT)
            assert joint_action is not None
            seed_all(self.snapshot.generators, seed)
            trial = self.step(self.driver, joint_action)
            yield route, joint_action, trial
            route = (*route, RouteStep(joint_action, seed, trial.successor.state))

    def reach(self, route: Route, rng: random.Random, use_copies: bool) -> None:
        """Bring the driver to the route's last state."""
        if not self.strategy.use_copies:
            if not self._replay_repeatedly(route, rng, MAX_REPLAYS):
                key = route[-1].state.key
                raise DecPomdpError(f"the state {key} cannot be met again. {KEY_ADVICE}")
        elif not use_copies:
            if not self._replay_repeatedly(route, rng, MAX_CONFIRMING_REPLAYS):
                raise OutOfReach
        elif not (self._replay_repeatedly(route, rng, 1) or self._replay_in_copies(route, rng)):
            raise self.start_over_without_copies()

    def _replay_repeatedly(self, route: Route, rng: random.Random, attempts: int) -> bool:
        for attempt in range(attempts):
            if self.strategy.new_env_per_reset:
                self.remake_env()
            if self._replay(route, rng, vary_seeds=attempt > 0):
                return True
        return False

    def _replay(self, route: Route, rng: random.Random, vary_seeds: bool) -> bool:
        """Replay a route, and return whether every step led where it once did."""
        for joint_action, seed, state in route:
            if vary_seeds and rng.random() < 0.5:
                seed = rng.randrange(SEED_LIMIT)
            if joint_action is None:
                successor = self.reset(seed)
                self.take_snapshot()
            else:
                seed_all(self.snapshot.generators, seed)
                successor = self.step(self.driver, joint_action).successor
            if successor.state != state:
                return False
        return True

    def _replay_in_copies(self, route: Route, rng: random.Random) -> bool:
        """Try each step of a route in copies, until it leads where it once did."""
        if not any(self._replay(route[:1], rng, attempt > 0) for attempt in range(MAX_REPLAYS)):
            return False
        for joint_action, seed, state in route[1:]:
            assert joint_action is not None
            self.take_snapshot()
            for _ in range(MAX_REPLAYS):
                seed_all(self.snapshot.generators, seed)
                stepped_copy, trial = self._step_copy(joint_action)
                if trial.successor.state == state:
                    break
                seed = rng.randrange(SEED_LIMIT)
            else:
                return False
            seed_all(self.snapshot.generators, seed)
            if self.step(self.driver, joint_action).successor.state != state:
                self.driver = stepped_copy
        return True

    def _step_copy(self, joint_action: ActionTuple) -> tuple[Driver, TrialResult]:
        return self._in_copy(lambda driver: (driver, self.step(driver, joint_action)))

    def _in_copy(self, function: Callable[[Driver], T]) -> T:
        """Apply a function to a new copy of the snapshot."""
        try:
            return function(self.snapshot.copy())
        except Exception:  # if the env itself is at fault, the error will come again without copies
            raise self.start_over_without_copies() from None

    def _key_of(self, driver: Driver) -> str:
        key = text_of(self.key(driver.env) if self.key else self._default_key(driver))
        paths = self.strategy.key_attributes
        attributes = attributes_of(driver, self.table, lengths=True) if paths else {}
        return " ".join([key, *(f"{path}={attributes.get(path)}" for path in paths)])

    def _default_key(self, driver: Driver) -> Any:
        """Return the env's state(), or else the observation if it has one agent."""
        for layer in (driver.env, getattr(driver.env, "unwrapped", driver.env)):
            with contextlib.suppress(NotImplementedError):
                if (state := getattr(layer, "state", None)) is not None:
                    return state() if callable(state) else state
        if not self.single_agent:
            raise DecPomdpError(
                "this env has no state(), so from_env needs `state`: a function from the env to a "
                "key for all that decides what happens next, such as lambda env: "
                "env.unwrapped.positions"
            )
        self.key_is_observation = True
        return driver.acting[driver.agents[0]]

    def _as_text(self, driver: Driver, result: TimeStep) -> Successor:
        state = END if result.over else KeyedState(self._key_of(driver), result.allowed)
        return Successor(state, tuple(map(text_of, result.observations)))

    def _successor(self, driver: Driver, result: TimeStep) -> Successor:
        successor = self._as_text(driver, result)
        if successor not in self._successors:
            for agent, text in enumerate(successor.observations):
                if (agent, text) not in self._known_observations:
                    self._known_observations.add((agent, text))
                    self._new_observations[agent, text] = portable(result.observations[agent])
        return self._successors.setdefault(successor, successor)


def _transition_table(env: Any) -> tuple[Any, Any]:
    """Return the dict P of an env like Gymnasium's toy text ones and a copy of it, or two Nones.

    To copy and to read that table with each state would take far longer than the steps do.
    """
    table = getattr(getattr(env, "unwrapped", env), "P", None)
    with contextlib.suppress(Exception):  # it may hold what cannot be copied or compared
        if type(table) is dict and table == (duplicate := copy.deepcopy(table)):
            return table, duplicate
    return None, None
