"""Policy, the graphs that it consists of, the controllers that run it, and its files."""
