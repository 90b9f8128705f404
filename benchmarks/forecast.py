"""How often a week's 90% forecast intervals hold the sales: on simulated products, and on FreshRetailNet."""

import numpy as np
from common import TRAIN_UNTIL, announce, data_folder

import shelfwise as sw


def report(name, model, sales, cut, periods):
    """Ties are broken at random, since an interval of whole numbers otherwise holds more than its share."""
    rng, found = np.random.default_rng(0), {"nothing": [], "covariates": []}
    for _, own in sales.by_product():
        fit, later = model.fit(own.until(cut), method="fast", seed=0), own.after(cut)
        later = later.until(np.unique(later.rows["date"])[periods - 1] + np.timedelta64(1, "s"))
        sold = later.to_frame().pivot(index="store", columns="date", values=fit.observed_quantity).to_numpy()
        for given, future in (("nothing", periods), ("covariates", later)):
            draws = fit.forecast_draws(future, seed=0)["sales"].values
            below = (draws < sold).mean(axis=0) + rng.random(sold.shape) * (draws == sold).mean(axis=0)
            found[given].append([np.mean((below > 0.05) & (below < 0.95)), draws.mean(axis=0).sum(), sold.sum()])
    for given, (inside, expected, sold) in ((x, np.transpose(y)) for x, y in found.items()):
        error, bias = inside.std(ddof=1) / np.sqrt(len(inside)), expected.sum() / sold.sum() - 1
        print(f"{name}, given {given}: {inside.mean():.1%} ± {error:.1%} inside; total {bias:+.1%}", flush=True)


if __name__ == "__main__":
    announce()
    for emission in ("binomial", "negative_binomial"):
        model = sw.ShelfHMM(emission=emission)
        report(f"simulated {emission}", model, model.simulate(periods=207, products=100, seed=0).sales, "2024-07-18", 7)
    for name, periods in (("daily_sales.csv", 7), ("hourly_sales.csv.gz", 7 * 16)):
        report(name, sw.ShelfHMM(), sw.read_sales(data_folder() / "freshretail" / name), TRAIN_UNTIL, periods)
