"""Numba kernels: compiled operations on plain arrays, for any number of agents.

Kernels do not check bounds. Everything that they receive was validated by Model or Policy. Begin
with types.py, which defines their arguments.

Formulas write s for a state, a for a joint action, o for a joint observation and q for a joint
node, which is one node of each agent's policy graph. A prime marks the next step. Shapes are
written as [state, joint node].
"""
