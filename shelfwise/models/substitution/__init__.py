"""The random-coefficient logit of Musalem et al. (2010), for sales in which the order of choices is unobserved."""

from shelfwise.models.substitution.api import SubstitutionLogit

__all__ = ["SubstitutionLogit"]
