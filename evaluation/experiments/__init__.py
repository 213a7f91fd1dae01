"""Experiments of many runs: comparisons, sweeps, and Table 1 of Seuken and Zilberstein."""
