"""The planners, each in a file or folder. planners/solving.py lists them."""
