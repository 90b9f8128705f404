"""Many products: fitting them, using them as one, and what their inspections teach them all."""
