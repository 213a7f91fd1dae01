"""A policy's exact and sampled value, and the tables that they are computed on."""
