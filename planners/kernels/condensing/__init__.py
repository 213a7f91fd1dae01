"""Making a table smaller: trimming states, merging observations, and splitting off emissions."""
