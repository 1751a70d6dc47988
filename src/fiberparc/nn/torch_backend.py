"""Folded networks in torch: on CUDA, or in bfloat16 on a CPU that has it."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from fiberparc.geometry.streamlines import Array
from fiberparc.nn.folded import LEAK, neighbours


@dataclass(frozen=True)
class TorchBackend:
    """With `low_precision`, the wide products run in bfloat16. Coordinates and the last layer never do."""

    device: str
    low_precision: bool = False

    def array(self, values: Array) -> Tensor:
        tensor = torch.tensor(values, dtype=torch.float32, device=self.device)
        wide = self.low_precision and values.ndim == 2 and min(values.shape) >= 64
        return tensor.bfloat16() if wide else tensor

    def numpy(self, values: Tensor) -> Array:
        return values.float().cpu().numpy()

    def product(self, values: Tensor, matrix: Tensor) -> Tensor:
        return values.to(matrix.dtype) @ matrix

    def activate(self, values: Tensor, bias: Tensor, leak: float) -> Tensor:
        return functional.leaky_relu_(values + bias, leak)

    def edge(self, values: Tensor, bias: Tensor) -> Tensor:
        theirs, own = values.chunk(2, dim=-1)
        graph = torch.as_tensor(neighbours(values.shape[1]), device=values.device)
        return self.activate(theirs[:, graph].amax(dim=2).float() + own, bias, LEAK)

    def pool_max(self, values: Tensor, bias: Tensor) -> Tensor:
        return values.amax(dim=1) + bias

    def pool_both(self, values: Tensor, bias: Tensor) -> Tensor:
        values = self.activate(values, bias, LEAK)
        return torch.cat([values.amax(dim=1), values.mean(dim=1)], dim=-1)

    def join(self, parts: list[Tensor]) -> Tensor:
        return torch.cat(parts, dim=-1)

    def stack(self, parts: list[Tensor]) -> Tensor:
        return torch.cat(parts)
