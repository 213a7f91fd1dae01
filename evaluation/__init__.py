"""Judging: exact and sampled values, learned baselines, comparisons, sweeps and reports."""
