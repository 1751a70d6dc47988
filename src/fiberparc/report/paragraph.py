"""A methods paragraph, with this run's settings, versions and citations."""

from importlib.metadata import version
from typing import Any

import numpy as np

from fiberparc import __version__
from fiberparc.cohort.results import Results
from fiberparc.io.model import Model
from fiberparc.methods import METHODS

LIBRARIES = ("numpy", "scipy", "numba", "torch", "nibabel", "dipy", "antspyx")


def versions() -> dict[str, str]:
    return {"fiberparc": __version__} | {name: version(name) for name in LIBRARIES}


def _atlas_clause(model: Model, given: bool) -> str:
    origin = (
        "imported" if "imported_from" in model.provenance else "trained beforehand" if given else "made in this run"
    )
    preset = f"{model.settings['preset']} preset, " if "preset" in model.settings else ""
    by_rule = ", whose superficial labels were made by rule" * (model.provenance.get("labels") == "made by rule")
    return f"applied an atlas of {len(model.names):,} clusters ({preset}{origin}){by_rule}"


def _method_sentence(method: str, model: Model | None, metrics: dict[str, dict[str, float]], given: bool) -> str:
    clusters, removed, shortest = (
        np.mean(list(metrics[name].values())) for name in ("clusters", "share_removed", "min_length")
    )
    how = _atlas_clause(model, given) if model else f"gave {clusters:,.0f} clusters per scan on average"
    return (
        f"{METHODS[method].title} ({METHODS[method].citation}) {how}, on streamlines of {shortest:g} mm or more; "
        f"{removed:.0%} were removed as outliers."
    )


def methods_paragraph(results: Results, models: list[Model], run: dict[str, Any], tested_groups: bool) -> str:
    settings, metrics, by_method = run["settings"], results.metrics(), {model.method: model for model in models}
    used, scans = [method for method in METHODS if method in metrics], len(results.found("inspection"))
    sentences = [f"{scans} scans were parcellated with fiberparc {__version__}, on Nextflow {run['nextflow']}."]
    if run["tracked"]:
        dipy = f"DIPY {version('dipy')} (Garyfallidis et al. 2014)"
        sentences.append(f"{run['tracked']} were first tracked deterministically with {dipy}.")
    space = "a given reference" if run["given_reference"] else "a symmetric reference built from the cohort"
    if settings.get("registered") == "true":
        sentences.append("They were in atlas space already.")
    else:
        sentences.append(f"Each was registered affinely to {space}, by trimmed nearest-streamline matching.")
    if any("tapc" in metrics[method] for method in used):
        sentences.append(
            "FreeSurfer labels (Fischl 2012) were sampled along the streamlines, after rigid and SyN registration to "
            f"the b0 (ANTsPy {version('antspyx')}; Avants et al. 2008) where they were not already in diffusion space."
        )
    for method in used:
        sentences.append(
            _method_sentence(method, by_method.get(method), metrics[method], f"{method}_model" in settings)
        )
    if atlas := settings.get("tract_atlas"):
        name = "the HCP1065 atlas (Yeh 2022)" if atlas == "hcp1065" else "a labelled atlas"
        sentences.append(f"Clusters were named after the nearest tracts of {name}.")
    if tested_groups:
        adjusted = f", adjusted for {settings['covariates']}" if settings.get("covariates") else ""
        sentences.append(
            f"Groups were compared by linear models{adjusted}, with the false discovery rate controlled within each "
            "measure (Benjamini and Hochberg 1995)."
        )
    return " ".join(sentences)
