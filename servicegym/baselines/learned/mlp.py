"""A small neural network in NumPy, with its gradient."""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Self

import numpy as np

from servicegym.common.arrays import Array


def _relu(x: Array) -> tuple[Array, Array]:
    return np.maximum(x, 0), x > 0


def _tanh(x: Array) -> tuple[Array, Array]:
    y = np.tanh(x)
    return y, 1 - y * y


def _silu(x: Array) -> tuple[Array, Array]:
    gate = 0.5 + 0.5 * np.tanh(0.5 * x)
    y = x * gate
    return y, gate + y * (1 - gate)


ACTIVATIONS: dict[str, Callable[[Array], tuple[Array, Array]]] = {
    "relu": _relu,
    "tanh": _tanh,
    "silu": _silu,
}
"""Each gives its values and its slopes."""

Tape = list[tuple[Array, Array]]
"""What a forward pass leaves for the backward one: each layer's inputs, and their slopes."""


class Mlp:
    """A multilayer perceptron, plus a linear map straight from its inputs to its outputs.

    Attributes:
        sizes: The inputs, each hidden layer's units, and the outputs.
        weights: All of them as one float32 vector, of which the layers are views. With leading
            axes it is a population of networks, each of which gets its own batch of inputs.
        direct, layers: Views of the linear map, and of each layer's matrix and bias in turn.
    """

    def __init__(self, sizes: Sequence[int], activation: str, weights: Array | None = None) -> None:
        self.sizes, self.activation = tuple(int(size) for size in sizes), activation
        self._activate = ACTIVATIONS[activation]
        count = sum(rows * columns for rows, columns in self._shapes())
        self.weights = np.zeros(count, np.float32) if weights is None else weights
        if self.weights.shape[-1:] != (count,) or self.weights.dtype != np.float32:
            raise ValueError(f"a network of {self.sizes} units has {count} float32 weights")
        self.direct, *self.layers = self._views(self.weights)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Mlp, (self.sizes, self.activation, self.weights)  # a copy's layers are views too

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self:
        return cls(arrays["sizes"].tolist(), str(arrays["activation"]), arrays["weights"])

    def arrays(self) -> dict[str, Array]:
        described = {"sizes": np.array(self.sizes), "activation": np.array(self.activation)}
        return described | {"weights": self.weights.copy()}

    @property
    def bias(self) -> Array:
        """That of the outputs."""
        return self.layers[-1]

    def multiply(self, factor: float) -> None:
        """Multiply every output by `factor`, through the weights."""
        for view in (self.direct, *self.layers[-2:]):
            view *= factor

    def randomise(self, generator: np.random.Generator) -> Self:
        """Draw the hidden layers' weights. The outputs stay 0."""
        for matrix in self.layers[:-2:2]:
            matrix[:] = generator.normal(size=matrix.shape) / np.sqrt(len(matrix))
        return self

    def __call__(self, inputs: Array, tape: Tape | None = None) -> Array:
        """The outputs for a batch of float32 inputs. Give an empty `tape` to call `gradient`."""
        x = slopes = inputs
        for k in range(0, len(self.layers), 2):
            if k:
                x, slopes = self._activate(x)
            if tape is not None:
                tape.append((x, slopes))
            x = x @ self.layers[k] + self.layers[k + 1]
        return np.asarray(x + inputs @ self.direct)

    def gradient(self, tape: Tape, grad_outputs: Array) -> tuple[Array, Array]:
        """From a loss's gradient by the outputs, those by the weights and by the inputs."""
        grad_weights = np.empty_like(self.weights)
        direct, *layers = self._views(grad_weights)
        grad_x = grad_outputs = grad_outputs.astype(np.float32, copy=False)
        np.matmul(tape[0][0].T, grad_outputs, out=direct)
        for k in reversed(range(len(tape))):
            x, slopes = tape[k]
            np.matmul(x.T, grad_x, out=layers[2 * k])
            grad_x.sum(axis=0, out=layers[2 * k + 1][0])
            grad_x = grad_x @ self.layers[2 * k].T
            if k:
                grad_x *= slopes
        return grad_weights, grad_x + grad_outputs @ self.direct.T

    def _shapes(self) -> list[tuple[int, int]]:
        """The direct map, and then each layer's matrix and its bias."""
        layers = [(rows, b) for a, b in pairwise(self.sizes) for rows in (a, 1)]
        return [(self.sizes[0], self.sizes[-1]), *layers]

    def _views(self, vector: Array) -> list[Array]:
        views, at = [], 0
        for rows, columns in self._shapes():
            part = vector[..., at : at + rows * columns]
            views.append(part.reshape(*vector.shape[:-1], rows, columns))
            at += rows * columns
        return views
