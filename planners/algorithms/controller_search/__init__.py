"""Local search among small finite-state controllers, for an infinite horizon.

A finite plan is closed into a loop (lassos.py) and then *folded*: its nodes are removed, a few at a
time. Each change is made for one agent while the others stay fixed (responses.py). The best
controllers of each size are kept, and the moves (moves.py) shrink, grow and perturb those, as the
schedule says (schedule.py).
"""
