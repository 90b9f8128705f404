"""A subclass whose `define` adds one tight potential, on 1,680 simulated rows. Each model is fitted twice."""

import time

import pymc as pm
from common import announce

import shelfwise as sw


class KnownPriceEffect(sw.ShelfHMM):
    def define(self, data):
        with super().define(data) as model:
            pm.Potential("experiment", pm.logp(pm.Normal.dist(-0.2, 0.001), model["effect"][0]))
        return model


if __name__ == "__main__":
    announce()
    for name, simulator in {"the default model": sw.ShelfHMM(drift=True), "the paper's": sw.ShelfHMM()}.items():
        sales = simulator.simulate(stores=10, periods=168, seed=0).sales
        for run in ("first", "compiled"):
            started = time.perf_counter()
            fit = KnownPriceEffect().fit(sales, seed=0, progress=False)
            print(f"{name}, {run}: {time.perf_counter() - started:.0f} s. {fit.convergence}", flush=True)
