"""Scalars along streamlines: maps, and what the tractogram itself stores."""

import numpy as np

from fiberparc.geometry.streamlines import Array, Streamlines
from fiberparc.io.image import Image
from fiberparc.parallel import compiled


@compiled
def _trilinear(points: Array, volume: Array, matrix: Array) -> Array:
    out = np.full(len(points), np.nan, np.float32)
    nx, ny, nz = volume.shape
    for n in range(len(points)):
        x, y, z = points[n]
        u = matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2] * z + matrix[0, 3]
        v = matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2] * z + matrix[1, 3]
        w = matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2] * z + matrix[2, 3]
        if -0.5 <= u <= nx - 0.5 and -0.5 <= v <= ny - 0.5 and -0.5 <= w <= nz - 0.5:
            u, v, w = min(max(u, 0), nx - 1), min(max(v, 0), ny - 1), min(max(w, 0), nz - 1)
            i, j, k, total = int(u), int(v), int(w), 0.0
            for corner in range(8):
                a, b, c = corner >> 2, (corner >> 1) & 1, corner & 1
                weight = (u - i if a else 1 - u + i) * (v - j if b else 1 - v + j) * (w - k if c else 1 - w + k)
                if weight > 0:
                    total += weight * volume[i + a, j + b, k + c]
            out[n] = total
    return out


def interpolate(image: Image, points: Array) -> Array:
    """Trilinear values at `points`, as MRtrix3's `tcksample` gives them; NaN outside the image."""
    return _trilinear(points, np.ascontiguousarray(image.data, np.float32), np.linalg.inv(image.affine))


def tensor_scalars(tensors: Array) -> dict[str, Array]:
    """FA and MD of tensors stored as 9 values, or as VTK's 6: xx, yy, zz, xy, yz, xz."""
    values = tensors.astype(np.float64)
    trace = values[:, [0, 4, 8] if values.shape[1] == 9 else [0, 1, 2]].sum(axis=1)
    squares = np.square(values) @ (np.ones(9) if values.shape[1] == 9 else np.array([1.0, 1, 1, 2, 2, 2]))
    anisotropy = np.divide(1.5 * squares - trace**2 / 2, squares, out=np.zeros(len(values)), where=squares > 0)
    return {"fa": np.sqrt(anisotropy.clip(0, None)), "md": trace / 3}


def _single(stored: dict[str, Array]) -> dict[str, Array]:
    columns: dict[str, Array] = {}
    for name, values in stored.items():
        if values.shape[1] == 9 or (values.shape[1] == 6 and "tensor" in name.lower()):
            columns |= {f"{name}_{kind}": own for kind, own in tensor_scalars(values).items()}
        elif values.shape[1] == 1:
            columns[name] = values[:, 0]
        elif values.shape[1] <= 4:  # wider arrays, such as UKF's state and covariance, are not measures
            columns |= {f"{name}_{index + 1}": own for index, own in enumerate(values.T)}
    return {name: own.astype(np.float32)[:, None] for name, own in columns.items()}


def with_scalars(chunk: Streamlines, maps: dict[str, Image]) -> Streamlines:
    """The chunk with one float32 column for each map and each stored scalar. A map outranks a scalar of its name."""
    sampled = {name: interpolate(image, chunk.points)[:, None] for name, image in maps.items()}
    per_point = {
        f"stored_{name}" if name in maps else name: own for name, own in _single(chunk.per_point).items()
    } | sampled
    per_line = {
        f"streamline_{name}" if name in per_point else name: own for name, own in _single(chunk.per_streamline).items()
    }
    return Streamlines(chunk.points, chunk.offsets, per_point, per_line)
