"""The ways to build a model: from arrays, from rules, and from an env."""
