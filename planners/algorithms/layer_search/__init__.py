"""Local search among layered policies, for a finite horizon.

The search keeps the best policy for each of a ladder of horizons (ladder.py). A move makes one new
policy for one of them, and ends with coordinate ascent (moves.py, windows.py, cycles.py, folds.py).
The schedule decides which horizon and which move come next (schedule.py).
"""
