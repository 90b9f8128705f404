"""Detection on a whole city by the fast method, and what each part of the model adds.

python benchmarks/city.py [CITY] [--parts]
"""

import sys

from common import TRAIN_UNTIL, announce, data_folder

import shelfwise as sw

PARTS = ("depletion", "supply", "traffic", "drift", "pool")
SHOWN = ["average_precision", "brier", "f1"]


if __name__ == "__main__":
    announce()
    folder = data_folder() / "freshretail" / next((x for x in sys.argv[1:] if x[0] != "-"), "city_score")
    settings = {"default": {}}
    if "--parts" in sys.argv:
        settings |= {f"no {part}": {part: False} for part in PARTS} | {"paper": {"paper": True}}
    for period in ("daily", "hourly"):
        sales = sw.read_sales(folder / f"{period}_sales.csv.gz")
        labels = sw.read_inspections(folder / f"{period}_shelf.csv.gz")
        runs = {name: (sw.ShelfHMM(**options), None) for name, options in settings.items()}
        if period == "hourly" and (folder / "inspections.csv").exists():
            runs["with inspections"] = sw.ShelfHMM(), folder / "inspections.csv"
        for name, (model, inspections) in runs.items():
            fits = model.fit(sales.until(TRAIN_UNTIL), inspections=inspections, method="fast", seed=0, progress=False)
            found = sw.validate(fits, sales.after(TRAIN_UNTIL), labels)
            print(period, name, found.overall[SHOWN].round(3).to_dict(), flush=True)
            if period == "hourly" and name == "default" and "with inspections" in runs:
                print(sw.inspection_check(fits, folder / "inspections.csv", seed=0))
