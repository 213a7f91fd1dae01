"""Many runs side by side: comparisons, sweeps and Table 1."""
