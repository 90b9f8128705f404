"""Whether a fit can be trusted, and how to show it."""
