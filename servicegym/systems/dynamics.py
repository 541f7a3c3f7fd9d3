"""A finite system's methods, run over a batch of states and checked."""

from collections import namedtuple
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from servicegym.common.arrays import Array, Bools, Floats, Ints
from servicegym.systems.finite import ContinuousTimeSystem, FiniteSystem

ROUNDING = 1e-9


@dataclass(frozen=True)
class Outcomes:
    """One step from each of n states, with at most k ways to go."""

    rewards: Floats  # (n,)
    probabilities: Floats  # (n, k)
    targets: Ints  # (n, k, variables); meaningless where the probability is 0


class Dynamics:
    """The one reading of a system that the envs and the tables share.

    States are rows of an int64 array. A mistake in the system raises a ValueError that shows the
    state and the action.
    """

    def __init__(self, system: FiniteSystem) -> None:
        self.system = system
        self.name = type(system).__name__
        for method in ("variables", "start", "reward", "transitions"):
            if getattr(type(system), method) is getattr(FiniteSystem, method):
                raise ValueError(f"{self.name} must define {method}()")
        self.actions = tuple(getattr(system, "actions", ()))
        if not self.actions:
            raise ValueError(f"{self.name} must name its actions: actions = ('wait', 'serve')")
        variables = system.variables()
        self.variables = tuple(variables)
        limits = np.array(list(variables.values()))
        if limits.shape != (len(variables), 2) or limits.dtype.kind != "i":
            raise ValueError(f"{self.name}.variables() must give each name two whole numbers")
        self.low, self.high = limits.T
        self._state: Any = namedtuple("State", self.variables)  # type: ignore[misc]
        self.start = np.array(system.start())
        if self.start.shape != self.low.shape or not self._inside(self.start):
            raise ValueError(f"{self.name}.start() gives {system.start()}, outside {variables}")
        self.start = self.start.astype(np.int64)
        if self.terminal(self.start[None])[0]:
            raise ValueError(f"{self.name} starts in a terminal state, {self.words(self.start)}")
        self._continuous = system if isinstance(system, ContinuousTimeSystem) else None
        self.clock = self._continuous.clock_rate() if self._continuous else None
        """The rate of uniformisation. If the system names none, the tables find it."""
        for method, value in (("clock_rate", self.clock), ("step_length", system.step_length())):
            if value is not None and not 0 < value < np.inf:
                raise ValueError(f"{self.name}.{method}() gives {value}: must be positive")

    def __reduce__(self) -> tuple[Any, ...]:
        return Dynamics, (self.system,), {"clock": self.clock}

    @property
    def needs_clock(self) -> bool:
        return self._continuous is not None and self.clock is None

    @property
    def step_length(self) -> float:
        return 1 / self.clock if self.clock else self.system.step_length()

    def words(self, state: Array) -> str:
        """A state as "jobs=3, periods=2"."""
        return ", ".join(f"{n}={v}" for n, v in zip(self.variables, state.tolist(), strict=True))

    def terminal(self, states: Ints) -> Bools:
        if not self.system.episodic:
            return np.zeros(len(states), dtype=bool)
        return self._column(self.system.terminal, states, dtype=bool)

    def masks(self, states: Ints) -> Bools:
        """The allowed actions, (n, actions). A terminal state allows the first alone."""
        masks = np.zeros((len(states), len(self.actions)), dtype=bool)
        ended = self.terminal(states)
        masks[ended, 0] = True
        running = states[~ended]
        for action in range(len(self.actions)):
            masks[~ended, action] = self._column(self.system.allowed, running, action, dtype=bool)
        self._require(masks.any(axis=1), states, None, lambda _: "no action is allowed")
        return masks

    def effective(self, states: Ints, masks: Bools) -> Ints:
        """The action that is taken when each is chosen, (n, actions)."""
        taken = np.where(masks, np.arange(len(self.actions)), masks.argmax(axis=1)[:, None])
        if type(self.system).substitute is not FiniteSystem.substitute:
            running = ~self.terminal(states)
            for action in range(len(self.actions)):
                rows = np.flatnonzero(running & ~masks[:, action])
                taken[rows, action] = self._substitutes(states[rows], action, masks[rows])
        return taken

    def by_action(self, states: Ints, chosen: Ints) -> Iterator[tuple[int, Bools]]:
        """Each action that is taken when these are chosen, with the states that take it."""
        taken = self.effective(states, self.masks(states))[np.arange(len(states)), chosen]
        return ((action, taken == action) for action in np.unique(taken).tolist())

    def moves(self, states: Ints, action: int) -> tuple[Floats, Ints]:
        """Probabilities or rates (n, k), and next states (n, k, variables), as the system gives.

        In continuous time the last column is the tick in which nothing happens, with rate 0.
        """
        after = self._after(states, action)
        weights, targets = self._transitions(after, action, spare=self._continuous is not None)
        kind = "rate" if self._continuous else "probability"
        self._require(
            ((weights > -1e-12) & (weights < np.inf)).all(axis=1),
            states,
            action,
            lambda i: f"a {kind} is negative or not finite: {weights[i].tolist()}",
        )
        np.maximum(weights, 0, out=weights)
        if self._continuous:
            targets[:, -1] = after
        else:
            totals = weights.sum(axis=1)
            self._require(
                np.abs(totals - 1) <= ROUNDING,
                states,
                action,
                lambda i: f"the probabilities sum to {totals[i]:.10g}, not 1",
            )
            weights /= totals[:, None]
        np.copyto(targets, after[:, None], where=(weights == 0)[..., None])
        inside = self._inside(targets)
        self._require(
            inside.all(axis=1),
            states,
            action,
            lambda i: (
                f"the next state {targets[i, inside[i].argmin()].tolist()} is not made of whole "
                f"numbers within {self.system.variables()}"
            ),
        )
        return weights, targets.astype(np.int64)

    def outcomes(self, states: Ints, action: int) -> Outcomes:
        """One step from running states in which `action` is allowed."""
        weights, targets = self.moves(states, action)
        rewards = self._column(self.system.reward, self._after(states, action), action)
        if self._continuous:
            if self.clock is None:
                raise ValueError(f"{self.name} is too large to tabulate, so needs clock_rate()")
            totals = weights.sum(axis=1)
            self._require(
                totals <= self.clock * (1 + ROUNDING),
                states,
                action,
                lambda i: f"the rates sum to {totals[i]:g}, above clock_rate() = {self.clock:g}",
            )
            idle = self.clock - totals
            weights[:, -1] = np.where(idle > 1e-14 * self.clock, idle, 0)
            weights /= self.clock
            lumps = self._column(self._continuous.lump_reward, states, action)
            rewards = rewards / self.clock + lumps
        self._require(np.isfinite(rewards), states, action, lambda i: f"the reward is {rewards[i]}")
        return Outcomes(rewards, weights, targets)

    def metric_totals(self, states: Ints, action: int, weights: Floats) -> dict[str, float]:
        """The weighted sum of each of the system's metrics over running states."""
        totals: dict[str, float] = {}
        for rows, metrics in self._call(self.system.metrics, self._after(states, action), action):
            for name, value in metrics.items():
                totals[name] = totals.get(name, 0.0) + float(np.sum(weights[rows] * value))
        return totals

    def _call(
        self, method: Callable[..., Any], states: Ints, *action: int
    ) -> Iterator[tuple[slice | int, Any]]:
        """The method's answers, each with the rows that it is for."""
        if self.system.vectorized:
            if len(states):
                yield slice(None), method(self._state(*states.T.copy()), *action)
            return
        for i, row in enumerate(states.tolist()):
            try:
                answer = method(self._state(*row), *action)
                yield i, list(answer) if isinstance(answer, Iterator) else answer
            except Exception as error:
                error.add_note(self._place(states[i], action[0] if action else None))
                raise

    def _column(
        self, method: Callable[..., Any], states: Ints, *action: int, dtype: type = float
    ) -> Array:
        column: Array = np.empty(len(states), dtype=dtype)
        for rows, value in self._call(method, states, *action):
            column[rows] = value
        return column

    def _after(self, states: Ints, action: int) -> Ints:
        system = self._continuous
        if system is None or type(system).after is ContinuousTimeSystem.after:
            return states
        after = np.empty_like(states)
        for rows, state in self._call(system.after, states, action):
            for v, value in enumerate(state):
                after[rows, v] = value
        return after

    def _transitions(self, states: Ints, action: int, spare: bool) -> tuple[Floats, Floats]:
        answers = [
            (rows, list(ways or ()))
            for rows, ways in self._call(self.system.transitions, states, action)
        ]
        width = max((len(ways) for _, ways in answers), default=0) + spare
        weights = np.zeros((len(states), width))
        targets = np.zeros((len(states), width, len(self.variables)))
        for rows, ways in answers:
            for k, way in enumerate(ways):
                try:
                    weights[rows, k], target = way
                    for v, value in zip(range(len(self.variables)), target, strict=True):
                        targets[rows, k, v] = value
                except (TypeError, ValueError):
                    state = states[0 if isinstance(rows, slice) else rows]
                    raise ValueError(
                        f"{self._place(state, action)}: each transition must be a pair "
                        f"(probability or rate, ({', '.join(self.variables)}))"
                    ) from None
        return weights, targets

    def _substitutes(self, states: Ints, action: int, masks: Bools) -> Ints:
        chosen = masks.argmax(axis=1)
        for rows, value in self._call(self.system.substitute, states, action):
            if value is not None:
                chosen[rows] = value
        allowed = (masks & (np.arange(len(self.actions)) == chosen[:, None])).any(axis=1)
        self._require(allowed, states, action, lambda i: f"its substitute {chosen[i]} is forbidden")
        return np.asarray(chosen)

    def _inside(self, states: Array) -> Bools:
        inside = (states >= self.low) & (states <= self.high) & (states == np.floor(states))
        return np.asarray(inside.all(axis=-1))

    def _place(self, state: Array, action: int | None) -> str:
        doing = "" if action is None else f", action {action} ({self.actions[action]})"
        return f"{self.name} in state ({self.words(state)}){doing}"

    def _require(
        self, holds: Any, states: Ints, action: int | None, fault: Callable[[int], str]
    ) -> None:
        if not holds.all():
            i = int(holds.argmin())
            raise ValueError(f"{self._place(states[i], action)}: {fault(i)}")
