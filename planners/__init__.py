"""Solving: policies, the kernels that planners share, the planners and upper bounds."""
