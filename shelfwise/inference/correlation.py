"""Correlation matrices with an LKJ prior, built from independent partial correlations."""

from typing import Any

import numpy as np


def partial_correlation_shapes(size: int, concentration: float) -> np.ndarray:
    """Beta(b, b) shapes for the lower triangle that give an LKJ matrix (Lewandowski et al., 2009)."""
    return concentration + (size - 2 - np.tril_indices(size, -1)[1]) / 2


def correlation_factor(partial: Any, size: int, xp: Any) -> Any:
    """The Cholesky factor for partial correlations given in (0, 1), with `xp` as NumPy or PyTensor."""
    position = np.zeros((size, size), dtype=int)
    position[np.tril_indices(size, -1)] = np.arange(size * (size - 1) // 2)
    lower = (2 * partial[..., position] - 1) * np.tri(size, k=-1)
    used = xp.log1p(-(lower**2))
    return (lower + np.eye(size)) * xp.exp((xp.cumsum(used, axis=-1) - used) / 2)
