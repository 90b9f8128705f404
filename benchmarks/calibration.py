"""Simulation-based calibration of NUTS on the shelf model: 200 data sets of 3 stores and 50 days."""

import os
import warnings

import numpy as np
from common import announce
from scipy import stats

import shelfwise as sw
from shelfwise.diagnostics.calibration import calibration_ranks, uniformity
from shelfwise.inference.draws import labelled
from shelfwise.inference.evaluate import prior_draws
from shelfwise.models.shelf_hmm.data import ShelfData

# The default prior on the level follows the data, which calibration does not allow.
MODEL = sw.ShelfHMM(covariates=["price"], priors={"level": sw.Prior("Normal", mu=-5.3, sigma=0.5)})


def read(rows):
    """Every row counts: leaving out long runs of zeros would change the likelihood."""
    return sw.read_sales(rows, start="first_row", schedule="ignore")


def trial(seed):
    rng, design = np.random.default_rng(seed), MODEL.simulate(stores=3, periods=50, seed=seed).sales.to_frame()
    data = ShelfData.read(MODEL, read(design))
    truth = prior_draws(MODEL.define(data), 2, rng)
    design["tickets"] = MODEL.predictive(data, truth, rng).values[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sw.ConvergenceWarning)  # every run counts; the ranks are the verdict
        fit = MODEL.fit(read(design), chains=2, draws=500, tune=300, seed=seed, cores=1, progress=False)
    return labelled({name: x[:1] for name, x in truth.items()}, 1, *MODEL.labels(data)), fit


if __name__ == "__main__":
    announce()
    ranks = calibration_ranks(trial, 200, seed=0, workers=os.cpu_count())
    found = uniformity(ranks)
    print(found.sort_values("p_value").head().round(3))
    print(f"{len(found)} parameters; {(found['p_value'] < 0.05).sum()} with p < 0.05")
    print(f"smallest p after Benjamini-Hochberg: {stats.false_discovery_control(found['p_value']).min():.2f}")
    print("90% intervals cover {:.1%} ({:.1%} to {:.1%})".format(*found["coverage_90"].agg(["mean", "min", "max"])))
