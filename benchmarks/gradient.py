"""Time the log density with its gradient: the kernel, `pytensor.scan` on its fast back ends, and NumPyro."""

import numpy as np
from common import announce, seconds_per_call
from numpyro_model import jax, model_for, numpyro

import shelfwise as sw
from shelfwise.models.shelf_hmm.nuts import SharedModel
from shelfwise.models.shelf_hmm.posing import pose


def shared_model(stores, periods):
    model = sw.ShelfHMM()
    shared = SharedModel(pose(model, model.simulate(stores=stores, periods=periods, seed=0).sales))
    return shared, shared.start(np.random.default_rng(0))


def kernel_call(shared, start):
    point = shared.posterior.flatten(start)
    return lambda: shared.posterior.log_density(point)[0]


def built_call(shared, start, forward, backend):
    """The same point in the model that `build` gives, compiled by PyMC with the data as constants."""
    from pymc.model.transform.optimization import freeze_dims_and_data

    from shelfwise.models.shelf_hmm.graph import build_model

    model = freeze_dims_and_data(build_model(shared.problem, forward))
    values, lower = shared.in_built_model(start)
    point = np.concatenate([np.ravel(values[model.values_to_rvs[x].name]) for x in model.value_vars])
    function = model.logp_dlogp_function(ravel_inputs=True, mode=backend)._pytensor_function
    function.trust_input = True
    return lambda: np.asarray(function(point)[0]) + lower


def numpyro_call(shared, start):
    model = model_for(shared)
    function = jax.jit(jax.value_and_grad(lambda x: -numpyro.infer.util.potential_energy(model, (), {}, x)))
    point = jax.device_put({name: start[name] for name in shared.posterior.compiled.names})
    return lambda: jax.block_until_ready(function(point))[0]


if __name__ == "__main__":
    announce()
    paper = shared_model(10, 469)
    calls = {
        "kernel, as fit runs it": kernel_call(*paper),
        "kernel, in the built model": built_call(*paper, "numba", "NUMBA"),
    }
    calls |= {f"scan, {name} back end": built_call(*paper, "scan", name) for name in ("NUMBA", "JAX")}
    calls["NumPyro"] = numpyro_call(*paper)
    values = [float(call()) for call in calls.values()]
    np.testing.assert_allclose(values, values[0], rtol=1e-10, err_msg="These are not the same model.")
    calls["kernel, 100 stores"] = kernel_call(*shared_model(100, 469))
    calls["kernel, 4,690 days"] = kernel_call(*shared_model(10, 4690))
    times = seconds_per_call(calls)
    for name, seconds in times.items():
        print(f"{name:28} {seconds * 1e3:8.3f} ms  {seconds / times['kernel, as fit runs it']:6.1f} x")
