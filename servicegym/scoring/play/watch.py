"""Calling a user's policy, and noticing if it looks beyond its arguments."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym

from servicegym.envs.reads import MOVED, listener
from servicegym.scoring.play.guard import AssumptionError, Guard
from servicegym.scoring.play.stack import frozen

READS_THE_ENV = "the policy reads the env; a batched policy should use its arguments alone"

_WRONG_ANSWERS = 5  # from an env that has never moved, before the policy is refused
_REMEMBERED = 100  # envs; a policy that plans ahead may make a new copy at each call
_CURE = (
    "pass that same env object to evaluate, or take the mask as a second argument, as in "
    "lambda obs, mask: ..."
)


class PolicyWatch:
    """Calls a policy, and refuses one that reads an env of ours which nobody moves.

    It may read the env that is played, or one that it moves itself, as a planner does.

    Args:
        played: The env that the policy is asked about, as a `ServiceEnv`.
        fast_path: The guard, if copies of `played` or compiled runs stand in for it. Reading it
            then raises an `AssumptionError`, as a change of state does.
    """

    def __init__(self, played: Any, fast_path: Guard | None = None) -> None:
        self._played, self._guard = played, fast_path
        self._reads: dict[int, tuple[Any, str]] = {}  # the first of each env in this call
        self._last_call: tuple[Any, ...] = ()
        self._moved: dict[int, Any] = {}
        self._answers: dict[tuple[int, str], tuple[Any, Any, int]] = {}

    def call(self, policy: Callable[..., Any], *arguments: Any) -> Any:
        self._last_call = policy, *arguments
        token = listener.set(self._listen)
        try:
            action = policy(*arguments)
        except gym.error.ResetNeeded as error:
            if self._guard and id(self._played) in self._reads:
                raise AssumptionError(READS_THE_ENV) from None
            raise ValueError(
                f"the policy uses an env that is not being played ({error}); {_CURE}"
            ) from error
        finally:
            listener.reset(token)
        if self._reads or self._moved:
            self._judge()
        if self._guard:
            self._guard.tick()
        return action

    def finish(self) -> None:
        """End a fast path. The last call is made again, since it may have been the warm-up."""
        if self._guard and self._last_call:
            self.call(*self._last_call)
            self._guard.check()

    def _listen(self, env: Any, event: str) -> None:
        if event == MOVED:
            self._moved[id(env)] = env
        else:
            self._reads.setdefault(id(env), (env, event))

    def _judge(self) -> None:
        reads, self._reads = self._reads, {}
        for env, name in reads.values():
            if env is self._played and self._guard:
                raise AssumptionError(READS_THE_ENV)
            if env is self._played or id(env) in self._moved or not hasattr(self._played, name):
                continue
            if self._guard:  # only ordinary play can tell whether that env keeps in step
                raise AssumptionError(READS_THE_ENV)
            self._judge_answer(env, name)
        for remembered in (self._moved, self._answers):
            while len(remembered) > _REMEMBERED:
                remembered.popitem()

    def _judge_answer(self, env: Any, name: str) -> None:
        answer = _read(env, name)
        _, first, wrong = self._answers.get((id(env), name), (env, answer, 0))
        if answer != first:
            self._moved[id(env)] = env
            return
        wrong += answer != _read(self._played, name)
        self._answers[id(env), name] = env, first, wrong
        if wrong >= _WRONG_ANSWERS:
            raise ValueError(
                f"the policy reads {name} from another env object than the one that is being "
                f"scored, and that one never moves; {_CURE}"
            )


def _read(env: Any, name: str) -> Any:
    member = getattr(env, name)
    return frozen(member() if callable(member) else member)
