"""Exact search: branch and bound over partial policies, and explicit sets of policy trees.

exact.py is the way in, and branching.py explains the algorithm.
"""
