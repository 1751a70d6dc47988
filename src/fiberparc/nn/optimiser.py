"""AdamW, with Muon's orthogonalised momentum for chosen matrices.

On a short schedule that gains SupWMA over a point of accuracy. torch's own Muon works in bfloat16, which most
CPUs emulate a hundred times slower.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

MOMENTUM = 0.95


def orthogonalised(matrix: Tensor) -> Tensor:
    """`matrix` with its singular values brought near 1, by five Newton-Schulz steps."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = torch.addmm(matrix, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), matrix, beta=3.4445)
    return matrix


class Optimiser(torch.optim.AdamW):
    def __init__(self, module: nn.Module, decay: float, orthogonal: Sequence[Tensor] = ()) -> None:
        super().__init__([own for own in module.parameters() if own.requires_grad], weight_decay=decay, fused=True)
        self.decay, self.orthogonal = decay, orthogonal

    @torch.no_grad()
    def descend(self, rate: float) -> None:
        """One step along the gradients, which it then clears."""
        for weight in self.orthogonal:
            assert weight.grad is not None
            state = self.state[weight] or {"step": torch.zeros(()), "momentum": torch.zeros_like(weight)}
            update = orthogonalised(weight.grad.lerp(state["momentum"].lerp_(weight.grad, 1 - MOMENTUM), MOMENTUM))
            # The factor gives the update the size of one of Adam's, so that both take one rate.
            weight.mul_(1 - rate * self.decay).sub_(update, alpha=rate * 0.2 * max(weight.shape) ** 0.5)
            self.state[weight], weight.grad = state, None
        self.param_groups[0]["lr"] = rate
        self.step()
        self.zero_grad()
