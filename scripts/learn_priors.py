"""Estimate the default model's hourly dynamics from the shelf labels of one city, and write `hourly_priors.json`.

The city is FreshRetailNet-50K's `city_learn`. Dingdong-Inc recorded its sales and labels (CC BY 4.0). No other labels
are read. The default model is fitted under wide priors, with every label as an inspection, and the retailer's means are
kept.
"""

import json
import os
from importlib.resources import files
from pathlib import Path

import shelfwise as sw
from shelfwise.models.shelf_hmm.model import BY_THE_HOUR

CREDIT = "Estimated from FreshRetailNet-50K (Dingdong-Inc, who recorded the labels; CC BY 4.0), city_learn only."


def learn(folder):
    sales = sw.read_sales(folder / "hourly_sales.csv.gz")
    labels = sw.read_inspections(folder / "hourly_shelf.csv.gz")
    blocks = list(BY_THE_HOUR["means"])
    model = sw.ShelfHMM(priors=dict.fromkeys(blocks, sw.Prior("Normal", mu=0, sigma=3)))
    fits = model.fit(sales, inspections=labels, method="fast", draws=4, seed=0)

    posterior = fits.chain.joint.posterior
    means = {block: posterior[block].mean(["chain", "draw"]).values.round(2).tolist() for block in blocks}
    return {"credit": CREDIT, "means": means}


if __name__ == "__main__":
    learned = learn(Path(os.environ["SHELFWISE_DATA"]) / "freshretail/city_learn")
    Path(files("shelfwise.models.shelf_hmm") / "hourly_priors.json").write_text(json.dumps(learned, indent=1) + "\n")
