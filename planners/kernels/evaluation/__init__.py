"""Following a fixed policy: its values, occupancies, history clusters and sampled returns."""
