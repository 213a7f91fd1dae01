"""The search for small controllers, which run for ever.

A finite plan is closed into a loop (lassos.py) and then folded, a few nodes at a time. Each change
is made for one agent in its own problem (responses.py). The best controller of each size is kept,
and the moves (moves.py) shrink, grow and shake those, as the schedule says (schedule.py).
"""
