"""Networks as inference needs them: batch norm folded into the weights, and linear runs collapsed."""

from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np

from fiberparc.geometry.streamlines import Array

LEAK = 0.2
Layer = tuple[Any, Any]
"""A matrix of shape (inputs, outputs), and a bias."""


class Backend(Protocol):
    """The few operations that the networks need, on NumPy arrays or on torch tensors."""

    def array(self, values: Array) -> Any: ...
    def numpy(self, values: Any) -> Array: ...
    def product(self, values: Any, matrix: Any) -> Any:
        """Multiply the last axis."""

    def activate(self, values: Any, bias: Any, leak: float) -> Any:
        """Add the bias, then apply LeakyReLU; a leak of 0 is ReLU and a leak of 1 is nothing."""

    def edge(self, values: Any, bias: Any) -> Any:
        """Finish an EdgeConv: the best neighbour's first half, plus the point's own second half."""

    def pool_max(self, values: Any, bias: Any) -> Any: ...
    def pool_both(self, values: Any, bias: Any) -> Any:
        """Activate, then join the maximum and the mean over points."""

    def join(self, parts: list[Any]) -> Any:
        """Concatenate channels."""

    def stack(self, parts: list[Any]) -> Any:
        """Concatenate streamlines."""


@dataclass(frozen=True)
class Network:
    """Lists of layers, applied to `(inputs - centre) / scale` of shape (streamlines, points, channels)."""

    centre: Array
    scale: Array
    body: list[Layer]
    head: list[Layer]

    def forward(self, ops: Backend, inputs: Any) -> Any:
        return self.finish(ops, self.encode(ops, inputs))

    def encode(self, ops: Backend, inputs: Any) -> Any:
        """One feature vector per streamline."""
        raise NotImplementedError

    def finish(self, ops: Backend, features: Any) -> Any:
        """The fully connected layers, with ReLU between them."""
        for index, (matrix, bias) in enumerate(self.head, 1):
            features = ops.activate(ops.product(features, matrix), bias, float(index == len(self.head)))
        return features

    def on(self, ops: Backend) -> Self:
        body, head = ([(ops.array(matrix), ops.array(bias)) for matrix, bias in own] for own in (self.body, self.head))
        return type(self)(self.centre, self.scale, body, head)

    def multiplications(self, points: int) -> int:
        """Per streamline."""
        return points * sum(matrix.size for matrix, _ in self.body) + sum(matrix.size for matrix, _ in self.head)

    def arrays(self, prefix: str) -> dict[str, Array]:
        named = {f"{prefix}.centre": self.centre, f"{prefix}.scale": self.scale}
        for part in ("body", "head"):
            for index, (matrix, bias) in enumerate(getattr(self, part)):
                named |= {f"{prefix}.{part}.{index}.matrix": matrix, f"{prefix}.{part}.{index}.bias": bias}
        return {name: np.ascontiguousarray(values, np.float32) for name, values in named.items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array], prefix: str) -> Self:
        def layers(part: str) -> list[Layer]:
            count = sum(name.startswith(f"{prefix}.{part}.") for name in arrays) // 2
            return [(arrays[f"{prefix}.{part}.{i}.matrix"], arrays[f"{prefix}.{part}.{i}.bias"]) for i in range(count)]

        return cls(arrays[f"{prefix}.centre"], arrays[f"{prefix}.scale"], layers("body"), layers("head"))


class FoldedMlp(Network):
    """Fully connected layers alone, for inputs of shape (streamlines, features)."""

    def encode(self, ops: Backend, inputs: Any) -> Any:
        return inputs


class FoldedPointNet(Network):
    def pointwise(self, ops: Backend, inputs: Any) -> Any:
        """Each point's features before pooling, less the last bias."""
        for matrix, bias in self.body[:-1]:
            inputs = ops.activate(ops.product(inputs, matrix), bias, 0.0)
        return ops.product(inputs, self.body[-1][0])

    def encode(self, ops: Backend, inputs: Any) -> Any:
        return ops.pool_max(self.pointwise(ops, inputs), self.body[-1][1])


class FoldedEdgeConv(Network):
    """W (neighbour - centre, centre) is A neighbour + (B - A) centre: one product per point, not one per edge."""

    def encode(self, ops: Backend, inputs: Any) -> Any:
        outputs = []
        for matrix, bias in self.body[:-1]:
            inputs = ops.edge(ops.product(inputs, matrix), bias)
            outputs.append(inputs)
        return ops.pool_both(ops.product(ops.join(outputs), self.body[-1][0]), self.body[-1][1])


def neighbours(points: int) -> Array:
    """The graph along a streamline: points i - 2 to i + 2, clamped at the ends; shape (points, 5)."""
    return np.clip(np.arange(points)[:, None] + np.arange(-2, 3), 0, points - 1)
