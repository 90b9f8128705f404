"""Default fits of the paper's size: convergence on ten simulated data sets, and ESS per second against NumPyro."""

import resource
import time

import numpy as np
import xarray as xr
from common import announce

import shelfwise as sw
from shelfwise.inference.convergence import assess
from shelfwise.inference.draws import labelled


def timed_fit(seed):
    model = sw.ShelfHMM()
    sales, started = model.simulate(seed=seed).sales, time.perf_counter()
    fit = model.fit(sales, seed=seed, progress=False)
    return fit, time.perf_counter() - started


def numpyro_ess_and_seconds(fit):
    """The same four chains, two at a time; a short run first keeps compilation out of the time."""
    from numpyro_model import in_numpyro, jax, model_for, numpyro

    data, rng, plan = fit.data, np.random.default_rng(0), fit.run.options
    nuts = numpyro.infer.NUTS(model_for(data), target_accept_prob=plan["target_accept"])
    parts, seconds = [], 0.0
    for pair, (tune, draws) in enumerate([(1, 1), (plan["tune"], plan["draws"]), (plan["tune"], plan["draws"])]):
        starts = [in_numpyro(data, data.density.start(rng)) for _ in range(2)]
        start = {name: np.stack([point[name] for point in starts]) for name in starts[0]}
        mcmc = numpyro.infer.MCMC(nuts, num_warmup=tune, num_samples=draws, num_chains=2, progress_bar=False)
        started = time.perf_counter()
        mcmc.run(jax.random.key(pair), init_params=start)
        parts.append(jax.device_get(mcmc.get_samples(group_by_chain=True)))
        elapsed = time.perf_counter() - started
        if pair == 0:
            compiling = elapsed
        else:
            seconds += elapsed - compiling
    names = ("mean", "scale", "theta")
    values = [np.concatenate([part[name] for part in parts[1:]]).reshape(4, plan["draws"], -1) for name in names]
    values = np.concatenate(values, axis=2)
    posterior = labelled({"x": np.concatenate(values)}, 4, {}, {})
    return assess(posterior, xr.Dataset()).min_ess_bulk, seconds


if __name__ == "__main__":
    announce()
    timed_fit(0)  # compiles
    results = []
    for seed in range(10):
        fit, seconds = timed_fit(seed)
        results.append((fit, seconds))
        print(f"data set {seed}: {seconds:5.1f} s, thin {fit.run.options['thin']}. {fit.convergence}", flush=True)
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB", flush=True)
    fit, seconds = results[0]
    ours, rival = (fit.convergence.min_ess_bulk, seconds), numpyro_ess_and_seconds(fit)
    for name, (ess, seconds) in (("shelfwise", ours), ("NumPyro", rival)):
        print(f"{name:10} smallest bulk ESS {ess:.0f} in {seconds:.0f} s: {ess / seconds:.1f} per second")
    print(f"ratio {ours[0] / ours[1] / (rival[0] / rival[1]):.1f}")
