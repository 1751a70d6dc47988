"""An unbiased, symmetric reference, built from a cohort's own streamlines."""

from collections.abc import Iterable

import numpy as np
from scipy.linalg import expm, logm

from fiberparc.errors import InputError, log
from fiberparc.geometry.affine import MIRROR, affine_of, rotation, transform
from fiberparc.geometry.resample import Downsampled, resample_curves
from fiberparc.geometry.sample import sample
from fiberparc.geometry.streamlines import Array
from fiberparc.io.tractogram import REFERENCE_SIZE
from fiberparc.registration.coordinates import check_facing, check_units
from fiberparc.registration.pairwise import (
    FIXED,
    MATCH_POINTS,
    Fit,
    align,
    assess,
    improve,
    match_sample,
    similarity,
    usable_for_registration,
)


def midline(curves: Array) -> Array:
    """The rigid transform that puts the brain's plane of symmetry at x = 0, and its centre at the origin."""
    own = match_sample(curves, 0)
    mirrored = own * MIRROR
    centre = own.mean(axis=(0, 1), dtype=float)

    def attempt(tilt: tuple[int, int]) -> tuple[Array, float]:
        turn = rotation(np.array([0, *tilt]))
        start = affine_of(turn, centre - turn @ (centre * MIRROR))
        return improve(mirrored[:1500], own[:1500], start, 12, similarity)

    tilts = [(roll, yaw) for roll in (0, -50, 50) for yaw in (0, -50, 50)]
    rough = min(map(attempt, tilts), key=lambda result: result[1])[0]
    reflection = improve(mirrored, own, rough, 30, similarity)[0] @ np.diag([*MIRROR, 1])
    normal = np.linalg.eigh(reflection[:3, :3] + reflection[:3, :3].T)[1][:, 0]
    normal *= np.sign(normal[0])
    on_plane = (centre + transform(reflection, centre)) / 2
    axis = np.cross(normal, [1, 0, 0])
    turn = rotation(axis / (np.linalg.norm(axis) or 1) * np.rad2deg(np.arccos(min(normal[0], 1))))
    return affine_of(turn, -turn @ on_plane)


def _pool(members: list[Array], affines: list[Array], size: int) -> Array:
    """An equal share of each member, in the common space, shuffled."""
    share = -(-size // len(members))
    pooled = np.concatenate([transform(affine, own[:share]) for own, affine in zip(members, affines, strict=True)])
    return pooled[sample(pooled, size, 0)]


def _centred(affines: list[Array]) -> list[Array]:
    """Remove the log-Euclidean mean, so that the space has the cohort's average size, shape and pose."""
    inverse_mean = expm(-np.mean([logm(affine, disp=False)[0].real for affine in affines], axis=0))
    return [inverse_mean @ affine for affine in affines]


def _rough_fits(coarse: list[Array]) -> list[Fit]:
    """Register everyone to the best of the first few subjects, so that one bad scan cannot lead the rest."""
    few = [own[:2500] for own in coarse]
    trials = [[align(own, leader) for own in few[:5]] for leader in few[:3]]
    leader = int(np.argmax([sum(fit.score * (not fit.flipped) for fit in fits) for fits in trials]))
    return trials[leader] + [align(own, few[leader]) for own in few[5:]]


def build_reference(subjects: Iterable[Downsampled], *, seed: int = 0, trust_coordinates: bool = False) -> Array:
    """Curves in the cohort's mean space, mirrored about x = 0. Subjects that do not fit the others are left out."""
    samples, refusals = [], []
    for subject in subjects:
        try:
            usable = usable_for_registration(subject)
            if not trust_coordinates:
                check_units(subject)
                check_facing(subject)
        except InputError as error:
            refusals.append(error)
            continue
        # Not the sample that `register` draws: a subject should not be scored against its own streamlines.
        samples.append((subject.curves[sample(subject.curves, REFERENCE_SIZE // 2, seed + 2, usable)], subject.name))
    if not samples:
        raise InputError(f"No tractogram is fit to build a reference from. {refusals[0] if refusals else ''}")
    for refusal in refusals:
        log.warning(f"Left out of the reference: {refusal}")
    samples.sort(key=lambda named: named[0][0].tobytes())  # the order of the subjects must not matter
    members, names = [curves for curves, _ in samples], [name for _, name in samples]
    coarse = [resample_curves(own[:FIXED], MATCH_POINTS) for own in members]

    fits = _rough_fits(coarse)
    typical = np.quantile([fit.score for fit in fits], 0.5, method="lower")
    kept = [index for index, fit in enumerate(fits) if not fit.flipped and fit.score >= 0.5 * typical]
    for index in sorted(set(range(len(fits))) - set(kept)):
        log.warning(f"Left out of the reference: {names[index]} does not fit the other subjects.")
    members, coarse = [members[index] for index in kept], [coarse[index] for index in kept]
    affines = _centred([fits[index].affine for index in kept])

    for _ in range(3 if len(kept) > 1 else 0):
        for index, own in enumerate(coarse):
            others = _pool(coarse[:index] + coarse[index + 1 :], affines[:index] + affines[index + 1 :], FIXED)
            affines[index] = improve(own[:4000], others, affines[index], 6)[0]
        affines = _centred(affines)
    pooled = _pool(members, affines, REFERENCE_SIZE // 2)
    pooled = transform(midline(pooled), pooled)
    return np.concatenate([pooled, pooled * MIRROR])


def check_midline(reference: Array, name: str) -> None:
    """Warn if a given reference is not symmetric about x = 0, which bilateral clusters and sides rely on."""
    own = match_sample(reference, 0)
    shift = abs(np.linalg.inv(midline(reference))[0, 3])
    if shift > 3 or assess(own * MIRROR, own, np.eye(4)).score < 0.3:
        log.warning(
            f"The midline of {name} is not at x = 0, so sides and bilateral clusters will be off. "
            "`fp_reference.py` builds a centred reference from it."
        )
