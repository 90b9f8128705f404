"""Time the shelf model's log density with its gradient: as `fit` runs it, as `build` gives it, and in NumPyro."""

import numpy as np
from common import announce, seconds_per_call
from numpyro_model import in_numpyro, jax, model_for, numpyro, without_shear
from pymc.model.transform.conditioning import remove_value_transforms
from pymc.model.transform.optimization import freeze_dims_and_data

import shelfwise as sw
from shelfwise.models.shelf_hmm.data import ShelfData

MODEL = sw.ShelfHMM()


def simulated(stores, periods):
    data = ShelfData.read(MODEL, MODEL.simulate(stores=stores, periods=periods, seed=0).sales)
    return data, data.density.start(np.random.default_rng(0))


def fused_call(data, point):
    return lambda: data.density.log_density(point)[0]


def built_call(data, point, forward):
    """At the same parameters, compiled by PyMC with the data as constants. It gives the fused form's value."""
    model = remove_value_transforms(freeze_dims_and_data(MODEL.define(data, forward)), ["store_parameters"])
    posterior = data.density.posterior
    natural = posterior.unconstrain(data.density.constrain(point[None]))[0]
    log_jacobian = data.density.log_density(point)[0] - posterior.log_density(natural)[0]
    flat = np.hstack([natural[posterior.positions[model.values_to_rvs[x].name]].ravel() for x in model.value_vars])
    function = model.logp_dlogp_function(ravel_inputs=True, mode="NUMBA")._pytensor_function
    function.trust_input = True
    return lambda: function(flat)[0] + log_jacobian


def numpyro_call(data, point):
    model, values = model_for(data), jax.device_put(in_numpyro(data, point))
    function = jax.jit(jax.value_and_grad(lambda x: -numpyro.infer.util.potential_energy(model, (), {}, x)))
    density, there = without_shear(data, point)
    log_jacobian = data.density.log_density(point)[0] - density.log_density(there)[0]
    return lambda: float(jax.block_until_ready(function(values))[0]) + log_jacobian


if __name__ == "__main__":
    announce()
    paper = simulated(10, 469)
    calls = {"fused, as fit runs it": fused_call(*paper), "NumPyro": numpyro_call(*paper)}
    calls |= {f"built, forward={forward}": built_call(*paper, forward) for forward in ("numba", "scan")}
    values = [float(call()) for call in calls.values()]
    np.testing.assert_allclose(values, values[0], rtol=1e-10, err_msg="These are not the same model.")
    calls["fused, 100 stores"] = fused_call(*simulated(100, 469))
    calls["fused, 4,690 days"] = fused_call(*simulated(10, 4690))
    times = seconds_per_call(calls)
    for name, seconds in times.items():
        print(f"{name:28} {seconds * 1e3:8.3f} ms  {seconds / times['fused, as fit runs it']:6.1f} x")
