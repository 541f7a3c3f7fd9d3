"""`batched`: a function or a network of any library, as a policy that acts on many observations."""

import copy
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import gymnasium as gym
import numpy as np

from servicegym.baselines import actions as discrete
from servicegym.baselines.actions import Space
from servicegym.baselines.policy import BatchPolicy, has_memory, with_mask
from servicegym.common.arrays import Array, Bools, Floats
from servicegym.envs.base import action_sizes

_ROWS = 16_384
_ROUNDING = 1e-3  # of a sum of probabilities, which may be in half precision

TORCH_LOCK = threading.RLock()
"""Held while a network's mode or torch's generator is changed, since threads share those."""


def batched(function: Callable[..., Any], *, logits: bool = False) -> "BatchedPolicy":
    """Make a policy of a function or a torch module that acts on a batch of observations.

    It is scored in a few large calls, and exactly even if it is stochastic. A torch module, or a
    method of one, is given tensors and runs in eval mode. Any other function is given what the
    env shows, stacked: NumPy arrays, or a dict of them.

    Args:
        function: `function(observations, masks)`, or `function(observations)`. The masks are
            boolean, (n, actions), or None where actions are continuous. It returns actions,
            probabilities of shape (n, actions), or a torch distribution; of a tuple, the first
            item counts. With MultiDiscrete actions, masks and probabilities hold those of each
            dimension end to end, and a list of distributions will do.
        logits: Whether it returns logits, whose softmax is then sampled. They are not masked for
            you: a forbidden action is replaced as the env replaces it.

    Returns:
        A policy for `evaluate` and `compare`. It can also be called on one observation and mask.

    Examples:
        >>> policy = sg.batched(lambda observations, masks: masks / masks.sum(1, keepdims=True))
        >>> score = sg.evaluate("DiscretionaryRelease", policy)
        >>> score.method, score.value == sg.evaluate("DiscretionaryRelease", "random").value
        ('exact', True)
    """
    if not callable(function):
        raise ValueError(f"function={function!r}: must be a function or a torch module")
    if has_memory(function):
        raise ValueError(
            "a batched policy cannot have memory, as its reset() says that this one has; pass it "
            "to evaluate as a function of one observation"
        )
    return BatchedPolicy(function, bool(logits))


class BatchedPolicy(BatchPolicy):
    """What `batched` returns. `stochastic` turns True once the function gives a random choice."""

    users_code = True

    def __init__(self, function: Callable[..., Any], logits: bool) -> None:
        super().__init__(_no_masks)
        self.function, self._logits = function, logits
        self._call = with_mask(function)
        self._space: Space | None = None

    @property
    def users_object(self) -> object:
        return self.function

    def acting_in(self, space: Space) -> "BatchedPolicy":
        """A copy that reads the function's results as actions of this space."""
        if self._logits and action_sizes(space) is None:
            raise ValueError(f"logits=True needs discrete actions, and this env takes {space}")
        bound = copy.copy(self)
        bound._space, bound.stochastic = space, False
        return bound

    def __call__(self, observation: Any, mask: Any = None) -> Any:
        observations = stacked([observation])
        masks = self.masks_of(observations) if mask is None else np.asarray(mask, bool)[None]
        action = self.act(observations, masks, self._generator)[0]
        return action if np.ndim(action) else action.item()

    def act(
        self, observations: Array, masks: Bools | None, generator: np.random.Generator
    ) -> Array:
        result = self._result(observations, masks)
        space = self._space or _space_shown_by(result, masks, self._logits)
        if action_sizes(space) is None:
            return self._continuous(result, space, len(observations), generator)
        actions, probabilities = self._discrete(result, space, len(observations))
        return discrete.sample_in(space, probabilities, generator) if actions is None else actions

    def probabilities(self, observations: Array, masks: Bools) -> Floats:
        return self.joint_probabilities(observations, masks, gym.spaces.Discrete(masks.shape[1]))

    def joint_probabilities(self, observations: Array, masks: Bools, space: Space) -> Floats:
        parts = []
        for first in range(0, len(masks), _ROWS):
            some = slice(first, first + _ROWS)
            result = self._result(observations[some], masks[some])
            actions, probabilities = self._discrete(result, space, len(masks[some]))
            if actions is None:
                parts.append(discrete.joint(probabilities, space))
            else:
                numbers = discrete.numbers_of(actions, space)
                parts.append(discrete.one_hot(numbers, discrete.joint_count(space)))
        return np.concatenate(parts)

    def _result(self, observations: Any, masks: Bools | None) -> Any:
        observations = by_key(observations)
        masks = None if masks is None else masks.copy()  # the function may write to what it gets
        torch, owner = sys.modules.get("torch"), getattr(self.function, "__self__", self.function)
        with ExitStack() as context:
            if torch:
                context.enter_context(torch.no_grad())
            if torch and isinstance(owner, torch.nn.Module):
                context.enter_context(_evaluating(owner))
                like = next((p for p in owner.parameters() if p.is_floating_point()), None)
                observations, masks = _tensors(observations, like), _tensors(masks, like)
            elif is_tensor(observations):
                observations, masks = observations.clone(), _tensors(masks, observations)
            else:
                observations = copy.deepcopy(observations)
            result = self._call(observations, masks)
        if isinstance(result, tuple) and result and not all(map(_is_distribution, result)):
            result = result[0]
        return getattr(result, "distribution", result)  # SB3's hold torch's

    def _discrete(self, result: Any, space: Space, count: int) -> tuple[Array | None, Any]:
        """Actions, or else None and their probabilities."""
        sizes = discrete.sizes_of(space)
        parts = list(result) if isinstance(result, list | tuple) else [result]
        if parts and all(map(_is_distribution, parts)):
            values, logits = np.hstack([_probabilities(each, count) for each in parts]), False
        else:
            values, logits = _array(result), self._logits
        if values.dtype.kind in "biuf" and values.shape[:1] == (count,):
            values = values.reshape(count, -1)
            if values.shape[1] == len(sizes) and not logits and (values == values // 1).all():
                return values.astype(np.int64).reshape(count, *space.shape or ()), None
            if values.shape[1] == sum(sizes):
                parts = discrete.by_dimension(values.astype(float), space)
                table = np.hstack([_normalised(part, logits) for part in parts])
                self.stochastic |= bool(((table > 0) & (table < 1)).any())
                return None, table
        wanted = "logits" if logits else "whole numbers as actions, or probabilities"
        raise ValueError(
            f"the batched function returned {values.dtype} of shape {np.shape(_array(result))} for "
            f"{count} observations; in {space} it must return {wanted} of shape "
            f"({count}, {sum(sizes)})"
        )

    def _continuous(
        self, result: Any, space: Space, count: int, generator: np.random.Generator
    ) -> Array:
        if _is_distribution(result):
            self.stochastic = True
            with drawing_from(generator):
                result = result.sample()
        values = _array(result)
        if space.shape is not None and values.size != count * int(np.prod(space.shape)):
            raise ValueError(
                f"the batched function returned shape {values.shape} for {count} observations; "
                f"it must return actions of shape {(count, *space.shape)}"
            )
        return values if space.shape is None else values.reshape(count, *space.shape)


def stacked(observations: list[Any]) -> Any:
    """A batch of observations. Dicts and tuples, which wrappers may make, stay whole."""
    if is_tensor(observations[0]):
        return sys.modules["torch"].stack(observations)
    if not isinstance(observations[0], dict | tuple):
        return np.array(observations)
    return np.fromiter(observations, dtype=object)


def by_key(observations: Any) -> Any:
    """A batch of dicts or tuples as a dict or a tuple of batches. Any other batch as it is."""
    first = observations[0]
    if isinstance(first, dict):
        return {key: by_key(stacked([each[key] for each in observations])) for key in first}
    if isinstance(first, tuple):
        return tuple(by_key(stacked(list(part))) for part in zip(*observations, strict=True))
    return observations


def is_tensor(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


@contextmanager
def drawing_from(generator: np.random.Generator) -> Iterator[None]:
    """Seed torch for one block, and leave its generator as it was."""
    torch = sys.modules["torch"]
    with TORCH_LOCK, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(generator.integers(2**63)))
        yield


@contextmanager
def _evaluating(network: Any) -> Iterator[None]:
    with TORCH_LOCK:
        training = [module for module in network.modules() if module.training]
        for module in training:
            vars(module)["training"] = False
        try:
            yield
        finally:
            for module in training:
                vars(module)["training"] = True


def _no_masks(observations: Array) -> None:
    return None


def _tensors(value: Any, like: Any) -> Any:
    """New tensors, on the device of `like`, whose type any floats take."""
    if isinstance(value, Mapping):
        return {key: _tensors(each, like) for key, each in value.items()}
    if isinstance(value, tuple):
        return tuple(_tensors(each, like) for each in value)
    if value is None:
        return None
    tensor = sys.modules["torch"].as_tensor(value).clone()
    if like is None:
        return tensor
    floats = tensor.is_floating_point() and like.is_floating_point()
    return tensor.to(like.device, like.dtype if floats else tensor.dtype)


def _array(value: Any) -> Array:
    if is_tensor(value):
        value = value.detach().cpu()
        value = value.float() if value.is_floating_point() and value.itemsize < 4 else value
    return np.asarray(value)


def _is_distribution(value: Any) -> bool:
    return hasattr(value, "log_prob") and hasattr(value, "sample")


def _probabilities(distribution: Any, count: int) -> Floats:
    """Those of a torch distribution over whole numbers, with the dimensions end to end."""
    while type(distribution).__name__ == "Independent":
        distribution = distribution.base_dist
    if type(distribution).__name__ == "Bernoulli":
        ones = _array(distribution.probs).astype(float)
        return np.stack([1 - ones, ones], axis=-1).reshape(count, -1)
    if not any("Categorical" in kind.__name__ for kind in type(distribution).__mro__):
        raise ValueError(
            f"the batched function returned a {type(distribution).__name__}; for discrete actions "
            "it must be a Categorical or a Bernoulli"
        )
    logits = _array(distribution.logits).astype(float)
    # Torch turns a probability of 0 into a finite logit, which must not come back as a chance.
    logits[_array(distribution.probs) == 0] = -np.inf
    return _normalised(logits.reshape(-1, logits.shape[-1]), logits=True).reshape(count, -1)


def _normalised(values: Floats, logits: bool) -> Floats:
    given = values
    with np.errstate(invalid="ignore"):
        if logits:
            values = np.exp(values - values.max(axis=1, keepdims=True))
        totals = values.sum(axis=1, keepdims=True)
        valid = (values >= 0).all(axis=1) & (logits | (np.abs(totals[:, 0] - 1) <= _ROUNDING))
    if not valid.all():
        row = np.array2string(given[valid.argmin()], threshold=12)
        cure = (
            "logits must be below infinity, and one of them above minus infinity"
            if logits
            else "probabilities must be at least 0 and sum to 1. For logits, pass logits=True"
        )
        raise ValueError(f"the batched function returned the row {row}: {cure}")
    return np.asarray(values / totals)


def _space_shown_by(result: Any, masks: Bools | None, logits: bool) -> Space:
    """The action space of a policy that is called outside scoring, where no env says what it is."""
    parts = list(result) if isinstance(result, list | tuple) else []
    if parts and all(map(_is_distribution, parts)):
        return gym.spaces.MultiDiscrete([each.probs.shape[-1] for each in parts])
    if not _is_distribution(result):
        values = _array(result)
        floats = values.ndim == 2 and values.dtype.kind == "f"
        if logits or (floats and (masks is not None or np.isclose(np.abs(values).sum(), 1))):
            return gym.spaces.Discrete(values.shape[-1])
    return gym.Space()
