"""Adapters from agents of EPyMARL, TorchRL and Stable-Baselines3 to BatchPolicy."""
