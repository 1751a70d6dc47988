"""Running a folded network over many streamlines, on the fastest path that the hardware has."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from fiberparc.geometry.streamlines import Array
from fiberparc.nn.device import resolve_device, use_bfloat16
from fiberparc.nn.folded import Backend, Network
from fiberparc.nn.numpy_backend import NumpyBackend
from fiberparc.parallel import slices, threaded

_BATCH = {"cpu": 1024, "cuda": 16384}
_TILE_FLOATS = 1 << 20
"""How many activations of the widest layer a core works on at a time."""
_WORTH_TORCH = 5e11
"""Multiplications below which importing torch costs more time than bfloat16 saves."""

Decision = tuple[Array, ...]
Decide = Callable[[Array, Array], Decision]
"""From some outputs, and the indices of their streamlines, to arrays with one row for each."""


def _forward(network: Network, ops: Backend, inputs: Array, tile: int) -> Array:
    inputs = (inputs - network.centre) / network.scale
    features: list[Any] = [network.encode(ops, ops.array(inputs[rows])) for rows in slices(len(inputs), tile)]
    stacked = features[0] if len(features) == 1 else ops.stack(features)
    return ops.numpy(network.finish(ops, stacked))


def _run(network: Network, ops: Backend, device: str, inputs: Array, among: Array, decide: Decide) -> Decision:
    widest = max(matrix.shape[1] for matrix, _ in network.body or network.head)
    tile = _BATCH[device] if device == "cuda" else max(16, _TILE_FLOATS // (widest * inputs.shape[1]))
    placed = network.on(ops)

    def work(rows: slice) -> Decision:
        return decide(_forward(placed, ops, inputs[among[rows]], tile), among[rows])

    if not len(among):
        return decide(np.empty((0, len(network.head[-1][1])), np.float32), among)
    batches = slices(len(among), _BATCH[device])
    results = map(work, batches) if device == "cuda" else threaded(work, batches)
    return tuple(np.concatenate(parts) for parts in zip(*results, strict=True))


def predict(
    network: Network, inputs: Array, decide: Decide, *, device: str = "auto", tie: float | None = None
) -> Decision:
    """Apply `decide` to the network's outputs, a batch at a time, and join its results.

    Give `tie` if `decide`'s last array is the winner's margin. Then the network may run in bfloat16, and
    streamlines whose margin is under `tie` are done again in float32.
    """
    everything, device = np.arange(len(inputs)), resolve_device(device)
    heavy = "FIBERPARC_PRECISION" in os.environ or network.multiplications(inputs.shape[1]) * len(inputs) > _WORTH_TORCH
    if device == "cpu" and not (tie is not None and heavy and use_bfloat16()):
        return _run(network, NumpyBackend(), device, inputs, everything, decide)

    import torch

    from fiberparc.nn.torch_backend import Bfloat16Backend, TorchBackend

    if device == "cuda":
        return _run(network, TorchBackend(device), device, inputs, everything, decide)
    torch.set_num_threads(1)  # the batches are already spread over the cores
    results = _run(network, Bfloat16Backend(), device, inputs, everything, decide)
    close = np.flatnonzero(results[-1] < tie)
    for rough, exact in zip(results, _run(network, NumpyBackend(), device, inputs, close, decide), strict=True):
        rough[close] = exact
    return results


def outputs(network: Network, inputs: Array, *, device: str = "auto") -> Array:
    """The network's outputs themselves, in float32."""
    return predict(network, inputs, lambda values, _: (values,), device=device)[0]
