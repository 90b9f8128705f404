"""The shelf model as one fused kernel, for its fits and for nightly scoring."""
