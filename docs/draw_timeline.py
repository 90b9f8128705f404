"""Draw the README's picture."""

from pathlib import Path

import shelfwise as sw

truth = sw.ShelfHMM().simulate(stores=5, periods=120, mean_sales=6, seed=1)
fit = sw.ShelfHMM().fit(truth.sales, method="fast", seed=1)
store = fit.alerts()["store"].mode()[0]
ax = sw.plots.timeline(fit, store, inspections=truth.inspections(0.15, seed=1))
ax.figure.savefig(Path(__file__).with_name("timeline.png"), dpi=100)
