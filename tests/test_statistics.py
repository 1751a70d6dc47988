import numpy as np
import pandas
import pytest
import statsmodels.api as sm
from statsmodels.stats.anova import AnovaRM

import fiberparc as fp
from fiberparc.cohort.groups import group_rows, read_measures
from fiberparc.cohort.samplesheet import Entry
from fiberparc.evaluation.measures import HEADER
from fiberparc.evaluation.statistics import covariate_columns, linear_contrast, repeated_anova, retest, variability
from fiberparc.io.tables import write_table
from fiberparc.phantom.bundles import PLANTED
from fiberparc.phantom.cohort import FA_DROP

RANDOM = np.random.default_rng(0).normal(size=(20, 4))


def test_the_linear_model_is_statsmodels():
    values, group = RANDOM[:, :2].copy(), np.arange(20) % 2 == 0
    values[3, 1] = np.nan
    covariates = np.hstack([RANDOM[:, 2:3], covariate_columns(list("abc" * 7)[:20])])
    ours = linear_contrast(values, group, covariates)
    for at in range(2):
        fit = sm.OLS(values[:, at], np.column_stack([np.ones(20), group, covariates]), missing="drop").fit()
        found = ours.subjects[at], ours.difference[at], ours.effect_size[at], ours.p[at]
        assert found == pytest.approx((fit.nobs, fit.params[1], fit.params[1] / np.sqrt(fit.scale), fit.pvalues[1]))


def test_the_anova_is_statsmodels():
    long = pandas.DataFrame(RANDOM).reset_index().melt("index")
    theirs = AnovaRM(long, "value", "index", ["variable"]).fit().anova_table.iloc[0]
    assert repeated_anova(RANDOM) == pytest.approx((theirs["F Value"], theirs["Pr > F"]))


def test_the_icc_follows_its_mean_squares():
    both = RANDOM[:, :1] + 0.5 * RANDOM[:, 1:3] + [0, 0.3]
    rows, columns = 2 * both.mean(1).var(ddof=1), 20 * both.mean(0).var(ddof=1)
    error = np.square(both - both.mean(0) - both.mean(1, keepdims=True) + both.mean()).sum() / 19
    assert retest(both[:, :1], both[:, 1:])[1][0] == pytest.approx(
        (rows - error) / (rows + error + (columns - error) / 10)
    )


def test_ispv_is_the_mean_coefficient_of_variation():
    assert variability(np.array([[10, 5, 0], [30, 5, 0]])) == 0.25


def test_a_planted_difference_is_found_there_alone(tmp_path, dfc, demo, scans, entries):
    tracts, tables = fp.place_tracts(fp.read_atlas(demo / "atlas/tracts"), dfc.reference), []
    for scan, entry in zip(scans, entries, strict=True):
        named = fp.name_by_atlas(fp.parcellate(dfc, scan), scan, tracts, dfc)
        rows = fp.measure(scan.tractogram, named, {"fa": fp.read_image(entry.files["scalar_fa"])})
        write_table(path := tmp_path / entry.name, HEADER, rows)
        tables.append((entry, path))

    def findings(tables):
        rows = group_rows(read_measures(tables, True), [])
        return {(row[1], row[2]): row[7] for row in rows if row[3] == "fa_mean" and row[-1] < 0.05}

    found = findings(tables)
    assert {name for name, _ in found} == {PLANTED} | {
        n for n, t in zip(named.names, named.tracts, strict=True) if t.tract == PLANTED
    }
    assert found[PLANTED, "commissural"] == pytest.approx(-FA_DROP, abs=0.01)
    for groups in ("aaabbb", "aabbab", "abbaab"):
        assert not findings(
            [(Entry(e.texts | {"group": g}), path) for (e, path), g in zip(tables, groups, strict=True)]
        )
