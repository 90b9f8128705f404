"""The report of a run, and the list of shelves for each store."""
