"""Noticing a policy that reads its masks or its state from an env that is not being played."""

import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

import gymnasium as gym

from servicegym.scoring.play.stack import frozen

_READS = {"action_masks", "observe", "state", "index"}
_MOVES = {"reset", "step", "place", "place_at"}
_FIRST_CALLS, _THEN_EVERY = 300, 200
_REMEMBERED = 100  # envs; a policy that plans ahead may make a new copy at each call

_CURE = (
    "pass that same env object to evaluate, or take the mask as a second argument, as in "
    "lambda obs, mask: ..."
)


class StaleReadWatch:
    """Calls a policy, and now and then traces the call to see which envs it reads.

    A policy may read an env that it moves itself, as a planner does with its simulator.

    Args:
        played: The env that the policy is asked about, as a `ServiceEnv`. If `in_step` is False,
            copies of it are played, so that it too is stale.
    """

    def __init__(self, played: Any, in_step: bool = True) -> None:
        self._played, self._in_step = played, in_step
        self._calls, self._suspicious = 0, False
        self._moved: dict[int, Any] = {}
        self._answers: dict[tuple[int, str], tuple[Any, Any]] = {}
        self._reads: list[tuple[Any, str, Any]] = []
        self.read_the_played_env = False

    def call(self, policy: Callable[..., Any], *arguments: Any) -> Any:
        self._calls += 1
        due = self._calls <= _FIRST_CALLS or not self._calls % _THEN_EVERY or self._suspicious
        # The first call may compile, which tracing would slow. A profiler is left undisturbed.
        traced = due and self._calls > 1 and sys.getprofile() is None
        try:
            if not traced:
                return policy(*arguments)
            sys.setprofile(self._trace)
            try:
                action = policy(*arguments)
            finally:
                sys.setprofile(None)
        except gym.error.ResetNeeded as error:
            raise ValueError(
                f"the policy uses an env that is not being played ({error}); {_CURE}"
            ) from error
        self._judge()
        return action

    def _trace(self, frame: FrameType, event: str, value: Any) -> None:
        name = frame.f_code.co_name
        if event == "return" and (name in _READS or name in _MOVES):
            env = frame.f_locals.get("self")
            if isinstance(env, gym.Env | gym.vector.VectorEnv) and env.unwrapped is env:
                if name in _MOVES:
                    self._moved[id(env)] = env
                elif env is not self._played.unwrapped or not self._in_step:
                    self._reads.append((env, name, value))

    def _judge(self) -> None:
        reads, self._reads, self._suspicious = self._reads, [], False
        for env, name, value in reads:
            if env is self._played.unwrapped:
                self.read_the_played_env = True
            elif id(env) not in self._moved and hasattr(self._played, name):
                self._judge_one(env, name, frozen(value))
        for kept in (self._moved, self._answers):
            while len(kept) > _REMEMBERED:
                kept.popitem()

    def _judge_one(self, env: Any, name: str, answer: Any) -> None:
        _, earlier = self._answers.setdefault((id(env), name), (env, None))
        self._answers[id(env), name] = env, answer
        if earlier == answer:
            true = getattr(self._played, name)
            if frozen(true() if callable(true) else true) != answer:
                raise ValueError(
                    f"the policy reads {name} from another env object than the one that is being "
                    f"scored, and that one never moves; {_CURE}"
                )
            self._suspicious = True
