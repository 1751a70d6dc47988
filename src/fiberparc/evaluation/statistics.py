"""Statistics across subjects. Each takes an array with one row per subject and NaN for what is absent."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from fiberparc.geometry.streamlines import Array, members_of

MIN_PER_GROUP = 2


@dataclass(frozen=True)
class Contrast:
    """Per column: the subjects used, the adjusted difference, that in residual standard deviations, t and p."""

    subjects: Array
    difference: Array
    effect_size: Array
    t: Array
    p: Array


def covariate_columns(texts: list[str]) -> Array:
    """A covariate as numbers if all its values are, and else as one indicator per level but the first."""
    try:
        return np.array([[float(text.replace(",", ".")) if text else np.nan] for text in texts])
    except ValueError:
        texts = [text.casefold() for text in texts]
        levels = sorted(set(texts) - {""})[1:]
        return np.array([[float(text == level) if text else np.nan for level in levels] for text in texts])


def linear_contrast(values: Array, in_group: Array, covariates: Array) -> Contrast:
    """Fit value = a + b in_group + covariates to each column, on the subjects that have it, and test b."""
    design = np.column_stack([np.ones(len(values)), in_group, covariates])
    present = np.isfinite(values) & np.isfinite(design).all(axis=1, keepdims=True)
    out = np.full((3, values.shape[1]), np.nan)
    patterns, which = np.unique(present, axis=1, return_inverse=True)
    freedom = np.ones(values.shape[1])
    for rows, columns in zip(patterns.T, members_of(which.ravel(), patterns.shape[1]), strict=True):
        if min(in_group[rows].sum(), (~in_group[rows]).sum()) < MIN_PER_GROUP:
            continue
        own, observed = design[rows], values[np.ix_(rows, columns)].astype(float)
        rank = np.linalg.matrix_rank(own)
        if len(own) <= rank or np.linalg.matrix_rank(np.delete(own, 1, axis=1)) == rank:  # a covariate is the group
            continue
        inverse, freedom[columns] = np.linalg.pinv(own), len(own) - rank
        fitted = inverse @ observed
        spread = np.sqrt(np.square(observed - own @ fitted).sum(axis=0) / (len(own) - rank))
        spread[spread <= 1e-9 * np.abs(observed).max(axis=0)] = np.nan
        out[:, columns] = fitted[1], fitted[1] / spread, fitted[1] / spread / np.linalg.norm(inverse[1])
    return Contrast(present.sum(axis=0), out[0], out[1], out[2], 2 * stats.t.sf(np.abs(out[2]), freedom))


def false_discovery(p: Array) -> Array:
    """Benjamini-Hochberg q-values, among the tests that could be made."""
    q, tested = np.full(len(p), np.nan), np.isfinite(p)
    q[tested] = stats.false_discovery_control(p[tested]) if tested.any() else []
    return q


def retest(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Per column: the subjects with both sessions, ICC(A,1), and the mean difference relative to the mean."""
    both = np.ma.masked_invalid(np.stack([first + 0 * second, second + 0 * first]).astype(float))
    count = both[0].count(axis=0)
    between, gaps = 2 * both.mean(axis=0).var(axis=0, ddof=1), both[0] - both[1]
    error, sessions = gaps.var(axis=0, ddof=1) / 2, count * gaps.mean(axis=0) ** 2 / 2
    icc = (between - error) / (between + error + 2 * (sessions - error) / count)
    relative = (np.ma.abs(gaps) / np.ma.abs(both).mean(axis=0)).mean(axis=0)
    return count, np.where(count > 2, icc.filled(np.nan), np.nan), relative.filled(np.nan)


def repeated_anova(values: Array) -> tuple[float, float]:
    """F and p of a one-way repeated-measures ANOVA, for complete rows of (subjects, methods)."""
    subjects, methods = values.shape
    centred = values - values.mean(axis=1, keepdims=True)
    effect = subjects * np.square(centred.mean(axis=0)).sum() / (methods - 1)
    error = np.square(centred - centred.mean(axis=0)).sum() / ((subjects - 1) * (methods - 1))
    if error < 1e-20:
        return np.nan, np.nan
    return float(effect / error), float(stats.f.sf(effect / error, methods - 1, (subjects - 1) * (methods - 1)))


def paired_test(one: Array, other: Array) -> tuple[float, float]:
    """t and p of the paired t-test."""
    if np.std(one - other) < 1e-10:
        return np.nan, np.nan
    result = stats.ttest_rel(one, other)
    return float(result.statistic), float(result.pvalue)


def variability(counts: Array) -> float:
    """ISPV: each cluster's coefficient of variation in streamlines across subjects, averaged over clusters."""
    found = counts[:, counts.any(axis=0)]
    return float(np.mean(found.std(axis=0) / found.mean(axis=0))) if found.size and len(found) > 1 else np.nan
