"""Cells to meaning: the header row, the roles of columns, dates, numbers and identifiers."""
