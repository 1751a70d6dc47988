"""Affine registration of one tractogram to another, by trimmed nearest-streamline matching."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fiberparc.errors import InputError, log
from fiberparc.geometry.affine import affine_of, rotation, rotation_degrees, transform
from fiberparc.geometry.distance import mdf, nearest
from fiberparc.geometry.resample import Downsampled, resample_curves
from fiberparc.geometry.sample import sample
from fiberparc.geometry.streamlines import Array
from fiberparc.parallel import threaded
from fiberparc.registration.coordinates import check_units

MATCH_POINTS = 6
MIN_STREAMLINES = 20
FIXED = 8000
"""How many streamlines of each tractogram the last rounds use."""
KEPT = 0.7
"""The share of matches, closest first, that each round fits. The rest may have no counterpart."""
CLOSE = 10.0
"""A streamline has a counterpart when one lies within this many mm (MDF)."""
POOR_SCORE = 0.35

_TILTS = [np.zeros(3), *(35 * np.eye(3)), *(-35 * np.eye(3))]
_FLIPS = [*(180 * np.eye(3))]


@dataclass(frozen=True)
class Fit:
    """`affine` maps subject RAS to reference RAS.

    `matched` is the share of the subject's streamlines with a counterpart in the reference, `covered` the share
    of the reference's with one in the subject, and `distance` the median MDF of the first kind, in mm.
    """

    affine: Array
    matched: float
    covered: float
    distance: float

    @property
    def score(self) -> float:
        """From 0 to 1: the geometric mean of `matched` and `covered`."""
        return float(np.sqrt(self.matched * self.covered))

    @property
    def flipped(self) -> bool:
        """No head lies back to front or upside down in a scanner, so such a fit means negated axes."""
        return rotation_degrees(self.affine) > 130

    def doubt(self) -> str | None:
        """The likely cause, if the fit is poor."""
        scales = np.linalg.svd(self.affine[:3, :3])[1]
        if scales[0] > 1.6 * scales[2] or not 0.6 < scales[1] < 2.2:
            return f"it needs scales of {scales[2]:.2f} to {scales[0]:.2f}; check the voxel size and the units"
        if self.score >= POOR_SCORE:
            return None
        if self.covered < 0.6 * self.matched:
            return "the tractogram seems to cover only part of the brain, or has few streamlines"
        return "its streamlines are unlike the reference's; check the gradient table and the tracking"


def similarity(source: Array, target: Array) -> Array:
    """The rotation, uniform scale and shift that carry points `source` nearest to `target`."""
    source_mean, target_mean = source.mean(axis=0), target.mean(axis=0)
    source, target = source - source_mean, target - target_mean
    left, _, right = np.linalg.svd(target.T @ source)
    left[:, 2] *= np.linalg.det(left @ right)
    # The ratio of spreads, unlike the least-squares scale, does not shrink a badly matched brain.
    linear = np.sqrt(np.square(target).sum() / np.square(source).sum()) * left @ right
    return affine_of(linear, target_mean - linear @ source_mean)


def _affine(source: Array, target: Array) -> Array:
    source_mean, target_mean = source.mean(axis=0), target.mean(axis=0)
    source, target = source - source_mean, target - target_mean
    linear = np.linalg.lstsq(source.T @ source, source.T @ target)[0].T
    return affine_of(linear, target_mean - linear @ source_mean)


def _closest(moved: Array, fixed: Array) -> tuple[Array, Array, float]:
    """The closest `KEPT` share of `moved`, their counterparts, and their mean squared distance."""
    counterparts = nearest(moved, fixed)[1]
    gaps = np.square(moved - counterparts).sum(axis=(1, 2))
    kept = np.argsort(gaps)[: int(KEPT * len(gaps))]
    return kept, counterparts[kept], float(gaps[kept].mean())


def improve(
    moving: Array, fixed: Array, affine: Array, rounds: int, fit: Callable[[Array, Array], Array] = _affine
) -> tuple[Array, float]:
    """Alternate matching and fitting, from `affine`. Returns the transform and its cost.

    Matching runs both ways, because one way alone rewards shrinking into the dense middle of the brain.
    """
    for _ in range(rounds):
        moved = transform(affine, moving)
        half = max(min(len(moving) // 2, 2500), MIN_STREAMLINES)
        own, theirs, cost = _closest(moved[:half], fixed)
        others, ours, other_cost = _closest(fixed[:half], moved)
        source = np.concatenate([moved[own], ours]).reshape(-1, 3).astype(float)
        step = fit(source, np.concatenate([theirs, fixed[others]]).reshape(-1, 3).astype(float))
        affine = step @ affine
        if np.abs(transform(step, source[::50]) - source[::50]).mean() < 0.004:
            break
    return affine, cost + other_cost


def _start(moving: Array, fixed: Array) -> Array:
    """The best rough fit from several head poses."""
    (own_centre, own_size), (centre, size) = (
        (points.mean(axis=0), np.sqrt(points.var(axis=0).sum()))
        for points in (moving.reshape(-1, 3).astype(float), fixed.reshape(-1, 3).astype(float))
    )

    def attempt(linear: Array) -> tuple[Array, float]:
        linear = linear * size / own_size
        return improve(moving[:400], fixed[:400], affine_of(linear, centre - linear @ own_centre), 9, similarity)

    def settle(affine: Array) -> tuple[Array, float]:
        return improve(moving[:1200], fixed[:1200], affine, 6, similarity)

    def best(poses: list[Array]) -> Array:
        return min(threaded(attempt, poses), key=lambda result: result[1])[0]

    upright = best([rotation(tilt) for tilt in _TILTS])
    turn = upright[:3, :3] / np.cbrt(np.linalg.det(upright[:3, :3]))
    flipped = best([pose for flip in _FLIPS for pose in (rotation(flip), rotation(flip) @ turn)])
    (upright, upright_cost), (flipped, flipped_cost) = threaded(settle, [upright, flipped])
    return flipped if flipped_cost < 0.9 * upright_cost else upright


def assess(moving: Array, fixed: Array, affine: Array) -> Fit:
    moved = transform(affine, moving[:FIXED])
    there, back = (mdf(own[:1500], nearest(own[:1500], others)[1]) for own, others in ((moved, fixed), (fixed, moved)))
    return Fit(affine, float(np.mean(there < CLOSE)), float(np.mean(back < CLOSE)), float(np.median(there)))


def match_sample(curves: Array, seed: int, among: Array | None = None) -> Array:
    """The random, coarse curves that registration works on."""
    return resample_curves(curves[sample(curves, FIXED, seed, among)], MATCH_POINTS)


def align(moving: Array, fixed: Array) -> Fit:
    """Register two results of `match_sample`."""
    affine, _ = improve(moving[:2000], fixed[:2000], _start(moving, fixed), 10)
    affine, _ = improve(moving, fixed, affine, 7)
    return assess(moving, fixed, affine)


def usable_for_registration(subject: Downsampled) -> Array:
    """The streamlines to register on. Very short ones match anywhere, so they count only when there is little else."""
    usable = subject.usable(20) if len(subject.usable(20)) >= 1000 else subject.usable()
    if len(usable) < MIN_STREAMLINES:
        raise InputError(
            f"{subject.name} has {len(usable)} valid streamlines, and registration needs {MIN_STREAMLINES}."
        )
    return usable


def register(subject: Downsampled, reference: Array, *, seed: int = 0, trust_coordinates: bool = False) -> Fit:
    """Register a whole-brain tractogram to the curves `reference`. A poor fit is a warning, a flipped one an error."""
    usable = usable_for_registration(subject)
    if not trust_coordinates:
        check_units(subject)
    fit = align(match_sample(subject.curves, seed, usable), match_sample(reference, seed + 1))
    if fit.flipped and not trust_coordinates:
        raise InputError(
            f"{subject.name} fits the reference only when turned by {rotation_degrees(fit.affine):.0f} degrees, so one "
            "of the two is probably in LPS. `fp_convert.py --coordinates lps` rewrites such a file in RAS."
        )
    if doubt := fit.doubt():
        log.warning(f"{subject.name} fits the reference poorly (score {fit.score:.2f}): {doubt}.")
    return fit
