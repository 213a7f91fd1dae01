"""Coordinate ascent on a layered policy, with which every move of the local search ends."""
