"""Envs that run any model for PettingZoo, Gymnasium, EPyMARL and BenchMARL."""
