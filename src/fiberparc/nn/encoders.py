"""The networks as torch modules, for training. Each can `fold` itself for storage and inference.

With `late_norm`, batch norm follows the maximum instead of preceding it, and has no gain. That is the same
family of functions, and it trains several times faster on a CPU.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from fiberparc.geometry.streamlines import Array
from fiberparc.nn.folded import LEAK, FoldedEdgeConv, FoldedMlp, FoldedPointNet, Layer, neighbours


def _numpy(tensor: Tensor) -> Array:
    return tensor.detach().cpu().double().numpy()


def _layer(linear: nn.Linear) -> Layer:
    return _numpy(linear.weight).T, np.zeros(linear.out_features) if linear.bias is None else _numpy(linear.bias)


class Normed(nn.Module):
    """A linear map of the last axis, and its batch norm."""

    def __init__(self, inputs: int, outputs: int, *, bias: bool = True, gain: bool = True) -> None:
        super().__init__()
        self.linear, self.norm = nn.Linear(inputs, outputs, bias=bias), nn.BatchNorm1d(outputs)
        self.norm.weight.requires_grad_(gain)

    def normalise(self, values: Tensor) -> Tensor:
        return self.norm(values.flatten(0, -2)).view(values.shape)

    def forward(self, values: Tensor) -> Tensor:
        return self.normalise(self.linear(values))

    def fold(self) -> Layer:
        matrix, bias = _layer(self.linear)
        mean, variance = (_numpy(self.norm.get_buffer(name)) for name in ("running_mean", "running_var"))
        gain = _numpy(self.norm.weight) / np.sqrt(variance + self.norm.eps)
        return matrix * gain, (bias - mean) * gain + _numpy(self.norm.bias)


def _blocks(modules: nn.ModuleList) -> list[Normed]:
    return [module for module in modules if isinstance(module, Normed)]


class Standardised(nn.Module):
    """A network whose inputs are shifted and scaled first; by default, not at all."""

    centre: Tensor
    scale: Tensor

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(channels))
        self.register_buffer("scale", torch.ones(channels))

    def adapt(self, inputs: Array) -> None:
        """Centre each channel of `inputs`, and give them one common scale."""
        flat = inputs.reshape(-1, inputs.shape[-1])
        self.centre.copy_(torch.as_tensor(flat.mean(axis=0, dtype=float)))
        self.scale.fill_(float(np.sqrt(flat.var(axis=0, dtype=float).mean())) or 1.0)

    def standardise(self, inputs: Tensor) -> Tensor:
        return (inputs - self.centre) / self.scale

    def standard(self) -> tuple[Array, Array]:
        return _numpy(self.centre).astype(np.float32), _numpy(self.scale).astype(np.float32)


class EdgeConv(Standardised):
    """DFC's encoder: (streamlines, points, channels) to embeddings, whose unit is `reach`."""

    def __init__(
        self, channels: int, widths: Sequence[int], lift: int, head: Sequence[int], *, late_norm: bool, reach: float = 1
    ) -> None:
        super().__init__(channels)
        self.late_norm, self.reach = late_norm, reach
        pairs = pairwise([channels, *widths])
        self.edges = nn.ModuleList(Normed(2 * a, b, bias=False, gain=not late_norm) for a, b in pairs)
        self.lift = Normed(sum(widths), lift, bias=False)
        self.head = nn.Sequential(*(nn.Linear(a, b) for a, b in pairwise([2 * lift, *head])))

    def _edge(self, block: Normed, values: Tensor, graph: Tensor) -> Tensor:
        if self.late_norm:
            theirs, own = block.linear.weight.chunk(2, dim=1)
            images = (values @ theirs.T).transpose(1, 2).unsqueeze(2)  # channels last, which pools fastest
            best = functional.max_pool2d(images, (1, 5), 1, (0, 2)).squeeze(2).transpose(1, 2)
            return functional.leaky_relu(block.normalise(best + values @ (own - theirs).T), LEAK)
        around = values[:, graph]
        centre = values.unsqueeze(2).expand_as(around)
        return functional.leaky_relu(block(torch.cat([around - centre, centre], dim=-1)), LEAK).amax(dim=2)

    def forward(self, inputs: Tensor) -> Tensor:
        values, outputs = self.standardise(inputs), []
        graph = torch.as_tensor(neighbours(inputs.shape[1]), device=inputs.device)
        for block in _blocks(self.edges):
            values = self._edge(block, values, graph)
            outputs.append(values)
        lifted = functional.leaky_relu(self.lift(torch.cat(outputs, dim=-1)), LEAK)
        return self.reach * self.head(torch.cat([_max_over_points(lifted), lifted.mean(dim=1)], dim=-1))

    def fold(self) -> FoldedEdgeConv:
        body = []
        for matrix, bias in (block.fold() for block in _blocks(self.edges)):
            theirs, own = np.split(matrix, 2)
            body.append((np.hstack([theirs, own - theirs]), bias))
        matrix, bias = np.eye(2 * self.lift.linear.out_features), np.zeros(2 * self.lift.linear.out_features)
        for more, shift in (_layer(linear) for linear in self.head if isinstance(linear, nn.Linear)):
            matrix, bias = matrix @ more, bias @ more + shift
        return FoldedEdgeConv(*self.standard(), [*body, self.lift.fold()], [(self.reach * matrix, self.reach * bias)])


def _max_over_points(values: Tensor) -> Tensor:
    """`values.amax(dim=1)`, found by a channels-last pooling and then gathered, so that its gradient costs far less."""
    image = values.detach().unsqueeze(1).permute(0, 3, 1, 2)
    best = functional.max_pool2d(image, (1, values.shape[1]), return_indices=True)[1]
    return values.gather(1, best.reshape(len(values), 1, -1)).squeeze(1)


class PointNet(Standardised):
    """SupWMA's encoder: a shared MLP and a maximum over points, with no transformation nets."""

    def __init__(self, widths: Sequence[int], *, late_norm: bool) -> None:
        super().__init__(3)
        self.late_norm = late_norm
        self.layers = nn.ModuleList(Normed(a, b) for a, b in pairwise([3, *widths[:-1]]))
        self.last = Normed(widths[-2], widths[-1], gain=not late_norm)

    def forward(self, inputs: Tensor) -> Tensor:
        values = self.standardise(inputs)
        for layer in self.layers:
            values = functional.relu(layer(values))
        if self.late_norm:
            return self.last.normalise(_max_over_points(self.last.linear(values)))
        return self.last(values).amax(dim=1)

    def fold(self, classifier: "Classifier") -> FoldedPointNet:
        body = [layer.fold() for layer in (*_blocks(self.layers), self.last)]
        head = [classifier.first.fold(), classifier.second.fold(), _layer(classifier.last)]
        return FoldedPointNet(*self.standard(), body, head)


class Classifier(nn.Module):
    """SupWMA's three fully connected layers; gives logits."""

    def __init__(self, features: int, widths: tuple[int, int], classes: int, dropout: float) -> None:
        super().__init__()
        self.first, self.second = Normed(features, widths[0]), Normed(*widths)
        self.dropout, self.last = nn.Dropout(dropout), nn.Linear(widths[1], classes)

    def forward(self, features: Tensor) -> Tensor:
        hidden = self.second.linear(functional.relu(self.first(features)))
        return self.last(functional.relu(self.second.normalise(self.dropout(hidden))))


class Mlp(nn.Sequential):
    """Linear layers with ReLU between them."""

    def __init__(self, widths: Sequence[int]) -> None:
        super().__init__(*[part for a, b in pairwise(widths) for part in (nn.Linear(a, b), nn.ReLU())][:-1])

    def fold(self) -> FoldedMlp:
        layers = [_layer(part) for part in self if isinstance(part, nn.Linear)]
        return FoldedMlp(np.zeros(1, np.float32), np.ones(1, np.float32), [], layers)
