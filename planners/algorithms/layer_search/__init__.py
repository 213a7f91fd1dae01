"""Local search among layered policies, for a finite horizon.

The search keeps the best policy for the target horizon and for several shorter ones (horizons.py).
A *move* makes a new policy for one of them, and ends with coordinate ascent (moves.py, windows.py,
cycles.py). The schedule decides which horizon and which move come next (schedule.py).
"""
