"""Many products at once: workers, and the folder that keeps their fits. Nothing here knows a paper."""
