"""Compiled operations on plain arrays, for any number of agents.

Kernels do not check bounds. Everything that they receive was validated by Model or Policy.
"""
