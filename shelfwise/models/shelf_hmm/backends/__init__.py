"""The two sources of a draw's `Chains`: the kernel for a model made of terms, and the PyMC graph for any other."""
