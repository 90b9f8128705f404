"""What NUTS needs beyond the model: the fused density, good coordinates, and care of the draws."""
