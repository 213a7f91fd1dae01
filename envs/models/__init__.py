"""Model, and its two kinds: a table of outcomes, and factors."""
