"""Every method through the pipeline, on the demo cohort with some trouble planted; then its report in a browser."""

import json
import os
import shutil
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from engine import Run, sheet
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select
from support import needs, saved, script, table

import fiberparc as fp
from fiberparc.cohort.results import Results
from fiberparc.cohort.samplesheet import Entry
from fiberparc.cohort.tables import write_tables
from fiberparc.methods import METHODS
from fiberparc.phantom.bundles import PLANTED
from fiberparc.report.page import write_report

pytestmark = [pytest.mark.pipeline, pytest.mark.xdist_group("demo")]
HOSTILE, ITS_FOLDER = "=1+1 <b>x</b>", "=1+1 %3Cb%3Ex%3C%2Fb%3E"


@pytest.fixture(scope="module")
def run(tmp_path_factory, demo, entries):
    folder, rows = tmp_path_factory.mktemp("demo"), [entry.texts | entry.files for entry in entries[:2]]
    rows[1] |= {"subject": HOSTILE, "bold": "", "freesurfer": ""}
    shutil.copytree(demo / "atlas/tracts", folder / "tracts")
    (folder / "tracts/cingulum.tck").rename(folder / "tracts/<img src=x onerror=alert(1)>.tck")
    settings = ["--methods", ",".join(METHODS), "--tract_atlas", "tracts"]
    arguments = ["-profile", "test", "--input", sheet(folder / "sheet.tsv", rows), *settings]
    return Run(folder, arguments, {"NXF_SYNTAX_PARSER": "v2", "NXF_DISABLE_PARAMS_TYPE_DETECTION": "true"})()


def test_every_method_leaves_its_files(run, scans):
    for method in METHODS:
        own = run.out / "sub-01" / method
        labels, rows = np.load(own / "labels.npy"), table(own / "clusters.tsv")
        assert len(labels) == len(np.load(own / "status.npy")) == len(scans[0].streamlines)
        assert [int(row["streamlines"]) for row in rows] == np.bincount(
            labels[labels >= 0], minlength=len(rows)
        ).tolist()
        assert len(fp.read_tractogram(own / "clusters.trx")) == (labels >= 0).sum() > 0
        assert list(own.glob("tracts/u_*_left.trx"))
    assert fp.load_parcellation(run.out / "sub-01/supwma").facts["labels"] == "made by rule"


def test_the_cohorts_tables(run):
    cohort = run.out / "cohort"
    for metric in ("db", "wmpg", "tapc", "tspc", "alpha", "endpoint_correlation", "cir"):
        assert {row["method"] for row in table(cohort / "metrics.tsv", metric=metric, subject="sub-01")} == set(METHODS)
    assert table(cohort / "comparison.tsv", metric="alpha", test="anova")[0]["p"]
    assert table(cohort / "measures.tsv", subject=f"'{HOSTILE}", method="dfc", cluster=PLANTED, measure="fa_mean")
    assert "mean weighted Dice 0." in script(
        "compare", cohort / "heatmaps/dfc/tracts", cohort / "heatmaps/ffclust/tracts", "--out", run.folder / "dice.tsv"
    )


def test_a_subject_without_bold_skips_dmvfc(run):
    assert "no BOLD run" in table(run.out / "cohort/subjects.tsv", subject=f"'{HOSTILE}", status="warning")[0]["reason"]
    assert (run.out / ITS_FOLDER / "dfc").exists() and not (run.out / ITS_FOLDER / "dmvfc").exists()


def test_resume_recomputes_nothing(run):
    before = run.labels()
    assert run("-resume").computed() == set() and run.labels() == before


@pytest.fixture
def browser(tmp_path):
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    quiet = "headless disable-gpu no-first-run disable-background-networking disable-component-update disable-sync"
    for flag in [*quiet.split(), "host-resolver-rules=MAP * ~NOTFOUND", "window-size=1300,1000"]:
        options.add_argument(f"--{flag}")
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        driver.set_network_conditions(offline=True, latency=0, throughput=0)
        yield driver
        assert driver.get_log("browser") == []


@needs("chromium", "chromedriver")
def test_the_report_opens_offline_and_picks_a_cluster(run, browser, tmp_path):
    browser.get(shutil.copy(run.out / "report.html", tmp_path / "alone.html").as_uri())
    assert browser.execute_script("return [...document.images].every(image => image.naturalWidth > 0)")
    assert HOSTILE in browser.find_element(By.ID, "roster").text and not browser.find_elements(
        By.CSS_SELECTOR, "main b"
    )
    assert all(about.citation in browser.find_element(By.ID, "methods").text for about in METHODS.values())

    def drawn():
        return browser.execute_async_script(
            "requestAnimationFrame(() => requestAnimationFrame(() => arguments[0](view.toDataURL())))"
        )

    everything, menu = drawn(), Select(browser.find_element(By.ID, "cluster"))
    menu.select_by_index(1)
    (row,) = table(run.out / "sub-01/dfc/clusters.tsv", name=menu.first_selected_option.text)
    picked = browser.find_element(By.ID, "picked")
    assert picked.text.startswith(row["name"]) and f"{int(row['streamlines']):,} streamlines" in picked.text
    assert drawn() != everything
    menu.select_by_index(0)
    browser.find_element(By.ID, "view").click()
    assert picked.text.startswith("cluster_")
    Select(browser.find_element(By.ID, "tract")).select_by_visible_text("<img src=x onerror=alert(1)>")
    assert picked.text.startswith("<img src=x")


@needs("chromium", "chromedriver")
def test_an_atlas_serves_another_cohort_and_a_bad_fit_comes_first(run, browser, entries, scans, tmp_path):
    curves = scans[5].streamlines.curves.copy()
    curves[..., 2] += 30 * np.sin(curves[..., 1] / 14)  # no affine transform undoes this
    rows = [{"subject": "good", "tractogram": entries[4].files["tractogram"]}]
    rows.append({"subject": "warped", "tractogram": saved(tmp_path / "warped.tck", curves)})
    models = [word for method in ("dfc", "supwma") for word in (f"--{method}_model", run.out / "atlas" / method)]
    other = Run(tmp_path, ["--input", sheet(tmp_path / "sheet.tsv", rows), "--methods", "dfc,supwma", *models])()
    assert not any(task.startswith("TRAIN") for task in other.computed())
    assert fp.load_parcellation(other.out / "good/dfc").names == fp.load_model(run.out / "atlas/dfc").names
    browser.get((other.out / "report.html").as_uri())
    first = browser.find_element(By.CSS_SELECTOR, "main > section").text
    assert "warped" in first and "fits the reference poorly" in first and "good" not in first


@needs("chromium", "chromedriver")
def test_a_large_cohort_gets_a_filter_and_a_page_per_subject(run, browser, tmp_path):
    staged = Path(next(task for task in run.tasks() if "REPORT" in task["name"])["workdir"])
    entries = {f"s{n}": Entry({"subject": f"s{n}", "group": "ab"[n % 2]}) for n in range(30)}
    for (number, name), ending in product(enumerate(entries), ("inspection", "dfc.evaluation", "dfc.measures.tsv")):
        (tmp_path / f"{name}.{ending}").symlink_to(sorted(staged.glob(f"results/*.{ending}"))[number % 3 > 0])
    write_tables(tmp_path / "cohort", results := Results(entries, tmp_path, []), [])
    write_report(
        tmp_path / "out", results, tmp_path / "cohort", [], json.loads((staged / "parameters.json").read_text())
    )

    browser.get((tmp_path / "out/report.html").as_uri())
    browser.find_element(By.ID, "filter").send_keys("s27")
    (row,) = browser.find_elements(By.CSS_SELECTOR, "#roster tbody tr:not([hidden]) a")
    row.click()
    assert browser.title == "s27" and browser.find_elements(By.TAG_NAME, "img")
    assert table(tmp_path / "cohort/group_statistics.tsv", method="dfc", measure="fa_mean", subjects="30")
