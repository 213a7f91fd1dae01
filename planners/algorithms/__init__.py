"""One planner a file or folder. planners/solving.py lists them."""
