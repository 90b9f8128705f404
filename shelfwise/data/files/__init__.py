"""Bytes to cells: each kind of file, opened as a `Raw` table."""
