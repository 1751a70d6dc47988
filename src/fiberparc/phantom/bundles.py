"""The phantom's bundles, and streamlines drawn from them, in a brain whose midline is x = 0."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from fiberparc.geometry.affine import MIRROR
from fiberparc.geometry.streamlines import Array

NODES = 60
RADIUS = 3.0
FORK = 6.0


@dataclass(frozen=True)
class Bundle:
    """A tube round a spline through `path`, on the right; all but a commissure have a mirror image on the left.

    Each end lies in one of the resting-state `networks`. A bundle with a `twin` shares its tube with a second
    one in other networks. Their tips fork at an angle that differs in each subject, so shape cannot part them.
    """

    name: str
    path: tuple[tuple[int, int, int], ...]
    networks: tuple[int, int]
    superficial: bool = False
    twin: tuple[int, int] | None = None

    @property
    def commissural(self) -> bool:
        return self.path[0][0] < 0

    def spine(self) -> Array:
        path = np.array(self.path, float)
        along = np.append(0, np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum())
        return CubicSpline(along / along[-1], path, bc_type="natural")(np.linspace(0, 1, NODES))


BUNDLES = (
    Bundle("corticospinal", ((7, -24, -52), (15, -18, -14), (24, -18, 20), (20, -22, 62)), (0, 0)),
    Bundle("arcuate", ((47, 26, 18), (36, -8, 29), (37, -42, 24), (46, -46, 2), (56, -32, -10)), (1, 2),
           twin=(3, 4)),
    Bundle("cingulum", ((9, 36, 4), (9, 20, 29), (9, -16, 38), (10, -48, 22)), (2, 3)),
    Bundle("fronto_occipital", ((26, 54, 4), (29, 14, -8), (36, -30, -7), (31, -62, 2), (22, -88, 6)), (0, 1),
           twin=(4, 5)),
    Bundle("uncinate", ((18, 42, -12), (30, 14, -10), (36, 0, -18), (42, 12, -30)), (4, 1)),
    Bundle("thalamic_radiation", ((11, -12, 4), (20, 12, 12), (22, 30, 28), (21, 38, 42)), (5, 3), twin=(2, 0)),
    Bundle("vertical_occipital", ((30, -72, 38), (39, -68, 16), (40, -66, -10)), (5, 5)),
    Bundle("forceps_minor", ((-12, 60, 18), (-11, 38, 14), (0, 24, 10), (11, 38, 14), (12, 60, 18)), (3, 3)),
    Bundle("callosal_body", ((-20, 4, 58), (-16, 0, 34), (0, -2, 24), (16, 0, 34), (20, 4, 58)), (4, 4)),
    Bundle("forceps_major", ((-12, -84, 24), (-20, -58, 18), (0, -38, 14), (20, -58, 18), (12, -84, 24)), (2, 2)),
    Bundle("cerebellar_peduncle", ((-32, -68, -40), (-22, -46, -40), (0, -36, -38), (22, -46, -40), (32, -68, -40)),
           (1, 1)),
    Bundle("u_frontal", ((40, 40, 28), (28, 28, 26), (29, 16, 34), (40, 14, 48)), (1, 3), superficial=True),
    Bundle("u_central", ((50, -2, 42), (37, -8, 37), (36, -20, 39), (48, -26, 50)), (0, 4), superficial=True),
    Bundle("u_parietal", ((32, -40, 60), (24, -42, 44), (24, -54, 40), (22, -64, 54)), (2, 5), superficial=True),
    Bundle("u_temporal", ((60, 0, -8), (45, -5, -4), (45, -17, 2), (63, -20, 10)), (5, 0), superficial=True),
)  # fmt: skip
NETWORKS = 6
NAMES = [*(bundle.name for bundle in BUNDLES), *(f"{bundle.name}_twin" for bundle in BUNDLES if bundle.twin)]
PLANTED = "cerebellar_peduncle"
"""The bundle whose FA is lower in patients. No other comes near it."""


@dataclass(frozen=True)
class Drawn:
    """Curves, each one's index into `NAMES` (-1 for a stray), and the network at each of its ends."""

    curves: Array
    bundle: Array
    networks: Array


def _frame(spine: Array) -> Array:
    """Two unit vectors across the spine at each node, carried along without twisting; shape (nodes, 2, 3)."""
    frames, across = [], np.array([0.6, 0.5, 0.62])
    for tangent in np.gradient(spine, axis=0):
        tangent = tangent / np.linalg.norm(tangent)
        across = across - tangent * (across @ tangent)
        across = across / np.linalg.norm(across)
        frames.append([across, np.cross(tangent, across)])
    return np.array(frames)


def _wobble(random: np.random.Generator, count: int, size: float) -> Array:
    """Smooth displacements along so many curves."""
    waves = np.cos(np.pi * np.arange(3) * np.linspace(0, 1, NODES)[:, None])
    return waves @ random.normal(0, size, (count, 3, 3))


def _tube(bundle: Bundle, count: int, random: np.random.Generator) -> tuple[Array, Array]:
    """Curves that fill the tube and fan out at its ends, and which of them belong to the twin."""
    spine, along = bundle.spine() + _wobble(random, 1, 0.5)[0], np.linspace(-1, 1, NODES)[:, None]
    frame, in_twin = _frame(spine), (np.arange(count) % 2 == 1) & bool(bundle.twin)

    def across(angle: Array, distance: Array) -> Array:
        return np.einsum("cd,ndx->cnx", distance[:, None] * np.stack([np.cos(angle), np.sin(angle)], axis=1), frame)

    offsets = across(random.uniform(0, 2 * np.pi, count), RADIUS * np.sqrt(random.random(count)))
    if bundle.twin:
        fork = across(random.uniform(0, 2 * np.pi) + np.pi * in_twin, np.full(count, FORK))
        offsets = 1.4 * offsets * (1 - 0.4 * along**8) + fork * along**16
    else:
        offsets *= 1 + 0.5 * along**4
    return spine + offsets + _wobble(random, count, 0.35), in_twin


def draw(count: int, random: np.random.Generator) -> Drawn:
    """About `count` streamlines of one brain, 2% of them strays, shuffled and in mixed directions."""
    each = round(0.98 * count / (2 * len(NAMES)))
    curves, labels, networks = [], [], []
    for bundle in BUNDLES:
        for side in (1, MIRROR):
            own, in_twin = _tube(bundle, round(each * random.uniform(0.85, 1.15)) * (2 if bundle.twin else 1), random)
            curves.append(own * side)
            labels.append(
                np.where(in_twin, NAMES.index(f"{bundle.name}_twin") if bundle.twin else 0, NAMES.index(bundle.name))
            )
            networks.append(np.where(in_twin[:, None], bundle.twin or 0, bundle.networks))
    strays = round(0.02 * count)
    wander = _wobble(random, strays, 9) * random.uniform(0.3, 1, (strays, 1, 1))
    curves.append(random.uniform((-25, -50, 5), (25, 20, 30), (strays, 1, 3)) + wander)
    labels.append(np.full(strays, -1))
    networks.append(np.full((strays, 2), -1))
    order = random.permutation(sum(map(len, labels)))
    drawn = Drawn(*(np.concatenate(own)[order] for own in (curves, labels, networks)))
    backwards = random.random(len(order)) < 0.5
    drawn.curves[backwards], drawn.networks[backwards] = drawn.curves[backwards, ::-1], drawn.networks[backwards, ::-1]
    return drawn
