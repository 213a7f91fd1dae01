"""Indices, tolerances, and elementary operations on tables, layers and occupancies."""
