"""Models that are given by small factors, and so may have hundreds of agents."""
