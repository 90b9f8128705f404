"""The default binomial shelf model written for NumPyro, as a rival in speed.

It gets every advantage that is not the kernel: the same priors, whitened coordinates and starting points,
a scaled forward pass, and the binomial coefficients worked out beforehand. It lacks the shear of `kernels.ridge`.
"""

import numpyro

numpyro.set_host_device_count(2)
numpyro.enable_x64()

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
from numpyro import distributions as dist  # noqa: E402
from scipy.special import gammaln, logit  # noqa: E402

from shelfwise.inference.whitened import WhitenedGroups  # noqa: E402


def whitened(name, mean, scale, precision, information):
    shrunk = 1 / (1 + precision * scale**2)
    sd, noise = (
        scale * jnp.sqrt(shrunk),
        numpyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), information.shape)),
    )
    value = (mean + information * scale**2) * shrunk + sd * noise
    numpyro.factor(f"{name}_prior", dist.Normal(mean, scale).log_prob(value).sum() + jnp.log(sd).sum())
    return value


def without_shear(data, point):
    """The density in this model's coordinates, and a point of `data.density` in them."""
    arguments = list(data.layout.blocks), "store_parameters", data.mode, data.population_prior
    density = WhitenedGroups(data.density.posterior, *arguments)
    return density, density.unconstrain(data.density.constrain(point[None]))[0]


def in_numpyro(data, point):
    """A point of `data.density`, under this model's names."""
    point = without_shear(data, point)[1]
    where, blocks = data.density.posterior.positions, data.layout.blocks
    mean, scale = (np.hstack([point[where[name + suffix]] for name in blocks]) for suffix in ("", "_scale"))
    return {"white_mean": mean, "scale": scale, "white_theta": point[where["store_parameters"]]}


def model_for(shelf):
    data, where, epsilon = shelf.design.panel._asdict(), shelf.layout.slices, shelf.layout.structure.epsilon
    z, x = (data["columns"][:, shelf.layout.predictors[name][0]] for name in ("beta", "rho"))
    n, tickets, observed = (data[name].T[..., None] for name in ("counts", "exposure", "observed"))
    ways = (gammaln(tickets + 1) - gammaln(n + 1) - gammaln(tickets - n + 1)) * observed
    begun = np.arange(len(n))[:, None, None] > data["start"][:, None]
    sides = np.array([-0.5, 0.5])

    def log_likelihood(theta):
        alpha = theta[:, where["level"]] + jnp.exp(theta[:, where["log_gap"]]) * sides
        beta = theta[:, where["effect"], None] + theta[:, where["effect_contrast"], None] * sides
        eta = alpha + jnp.einsum("jpt,jps->tjs", z, beta)
        eta = jnp.concatenate([jnp.full(n.shape, logit(epsilon)), eta], axis=2)
        log_emission = (n * eta - tickets * jax.nn.softplus(eta)) * observed
        peak = jax.lax.stop_gradient(log_emission.max(axis=2, keepdims=True))

        first, second = (theta[:, where["stay_out"].start : where["run_out"].stop], theta[:, where["demand_move"]])
        above = jax.nn.sigmoid(-first) * jax.nn.sigmoid(-second)
        tau = jnp.stack([first, jnp.log1p(-above) - jnp.log(above)], axis=2)
        shift = x[:, 0].T[..., None] * theta[:, where["transition_effect"]]
        transition = jnp.diff(jax.nn.sigmoid(tau - shift[..., None]), axis=3, prepend=0.0, append=1.0)

        def step(belief, inputs):
            matrix, emission, has_begun = inputs
            joint = jnp.where(has_begun, (belief[:, :, None] * matrix).sum(axis=1), 1 / 3) * emission
            mass = joint.sum(axis=1, keepdims=True)
            return joint / mass, mass

        _, masses = jax.lax.scan(step, jnp.ones((len(theta), 3)), (transition, jnp.exp(log_emission - peak), begun))
        return jnp.log(masses).sum() + peak.sum() + ways.sum()

    def model():
        spreads = [np.full(at.stop - at.start, shelf.priors[f"{x}_scale"].parameters[0][1]) for x, at in where.items()]
        scale, prior = numpyro.sample("scale", dist.HalfNormal(np.hstack(spreads))), shelf.population_prior
        evidence = shelf.mode.evidence_per_parameter()
        for_mean = ((x / (1 + evidence[0] * scale**2)).sum(axis=0) for x in evidence)
        mean = whitened("white_mean", prior.centre, prior.spread, *for_mean)
        theta = whitened("white_theta", mean, scale, *evidence)
        numpyro.deterministic("mean", mean)
        numpyro.deterministic("theta", theta)
        numpyro.factor("sales", log_likelihood(theta))

    return model
