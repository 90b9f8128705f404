"""The sources of a draw's `Chains`: the default model's filter, the paper's kernel, or a changed model's graph."""
