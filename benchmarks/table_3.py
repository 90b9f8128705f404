"""The paper's Table 3 and section 5.2 on FreshRetailNet's daily sales, with count versions of the binomial rules."""

from common import TRAIN_UNTIL, announce, data_folder

import shelfwise as sw

if __name__ == "__main__":
    announce()
    sales, labels = (data_folder() / f"freshretail/daily_{name}.csv" for name in ("sales", "shelf"))
    options = {"train_until": TRAIN_UNTIL, "model": sw.ShelfHMM(paper=True), "method": "fast", "seed": 0}
    table = sw.studies.compare_detectors(sales, labels, **options)
    print((100 * table).unstack(sort=False).round(1).to_string())
    print((100 * sw.studies.compare_detectors(sales, labels, matched=True, **options)).round(1).to_string())
