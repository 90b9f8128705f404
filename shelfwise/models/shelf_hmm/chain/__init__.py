"""Running a whole chain: fit every product into a folder, then score each night from it."""
