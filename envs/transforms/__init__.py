"""Transforms turn a model into another of equal value, and carry policies to and fro."""
