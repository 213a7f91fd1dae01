"""Problems: the model, its files, the built-in benchmarks and their envs."""
