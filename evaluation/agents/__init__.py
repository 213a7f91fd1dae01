"""Adapters from users' policies to Agent, and the unrolling of an Agent to a graph."""
