"""The evaluation of policies, learned baselines, comparisons and sweeps."""
