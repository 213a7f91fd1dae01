"""The point-based solver."""
