"""What other libraries need to train on our envs, and what we need to read their agents."""
