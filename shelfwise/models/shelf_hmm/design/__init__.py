"""From settings and a table to what the likelihood takes: the terms' columns, and the parameters that they multiply."""
