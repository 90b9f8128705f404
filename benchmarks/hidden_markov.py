"""`HiddenMarkov` in a user's own model of the paper's size, beside its scan, NumPyro and pymc-extras.

pymc-extras pins its own PyMC, so it is left out unless you have installed it.
"""

from importlib.util import find_spec

import numpy as np
import pymc as pm
from common import announce, seconds_per_call
from numpyro_model import dist, jax, jnp

from shelfwise.distributions import HiddenMarkov

STORES, DAYS, INITIAL = 10, 469, np.full(3, 1 / 3)
RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(RNG.choice([0.2, 10, 20], (STORES, DAYS)))
LOG_RATES, LOGITS = RNG.normal([-1.5, 2.3, 3], 0.1, (STORES, 3)), RNG.normal(size=(STORES, 3, 3))


def pymc_call(forward):
    with pm.Model() as model:
        rates = pm.math.exp(pm.Flat("log_rates", shape=LOG_RATES.shape))
        transition = pm.math.softmax(pm.Flat("logits", shape=LOGITS.shape), axis=-1)
        if forward == "pymc-extras":
            from pymc_extras import marginalize
            from pymc_extras.distributions import DiscreteMarkovChain

            first = pm.Categorical.dist(INITIAL, shape=STORES)
            states = DiscreteMarkovChain("states", P=transition, init_dist=first, shape=COUNTS.shape)
            levels = sum(pm.math.eq(states, state) * rates[:, state, None] for state in range(3))
            pm.Poisson("y", levels, observed=COUNTS)
        else:
            chain = {"initial": INITIAL, "transition": transition[:, None], "emission": pm.Poisson.dist(rates[:, None])}
            HiddenMarkov("y", **chain, forward=forward, observed=COUNTS)
    model = marginalize(model, ["states"]) if forward == "pymc-extras" else model
    function = model.logp_dlogp_function(ravel_inputs=True, mode="NUMBA")._pytensor_function
    function.trust_input = True
    point = np.hstack([{"log_rates": LOG_RATES, "logits": LOGITS}[x.name].ravel() for x in model.value_vars])
    return lambda: function(point)[0]


def numpyro_call():
    def log_likelihood(point):
        terms = dist.Poisson(jnp.exp(point[0])).log_prob(COUNTS.T[..., None])
        log_transition = jax.nn.log_softmax(point[1])

        def step(log_alpha, term):
            return jax.nn.logsumexp(log_alpha[:, :, None] + log_transition, axis=1) + term, None

        return jax.nn.logsumexp(jax.lax.scan(step, np.log(INITIAL) + terms[0], terms[1:])[0], axis=1).sum()

    function, point = jax.jit(jax.value_and_grad(log_likelihood)), jax.device_put((LOG_RATES, LOGITS))
    return lambda: jax.block_until_ready(function(point))[0]


if __name__ == "__main__":
    announce()
    calls = {name: pymc_call(name) for name in ["numba", "scan", *["pymc-extras"] * bool(find_spec("pymc_extras"))]}
    calls["NumPyro"] = numpyro_call()
    values = [float(call()) for call in calls.values()]
    np.testing.assert_allclose(values, values[0], rtol=1e-9, err_msg="These are not the same model.")
    times = seconds_per_call(calls)
    for name, seconds in times.items():
        print(f"{name:12} {seconds * 1e3:8.3f} ms  {seconds / times['numba']:6.1f} x")
