"""The paper's Table 2 on one simulated product of its shape: 10 stores, 455 days to fit and 14 to test."""

from common import announce

import shelfwise as sw

if __name__ == "__main__":
    announce()
    truth = sw.ShelfHMM().simulate(mean_sales=6, seed=0)
    table = sw.studies.compare_variants(
        truth.sales,
        truth.inspections(),
        train_until="2025-03-30",
        seed=0,
        extend=False,
        target_accept=0.9,
        adaptation="diag",
    )
    print(table.round(3).to_string())
