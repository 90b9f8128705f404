"""Sampling and marginal likelihoods for any PyMC model: nothing here knows a paper."""
