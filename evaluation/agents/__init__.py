"""Adapters from what users write to Agent, and an agent's policy unrolled into a graph."""
