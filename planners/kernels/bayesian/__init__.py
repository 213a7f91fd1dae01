"""One-shot Bayesian games: building them, and solving them exactly or by local search."""
