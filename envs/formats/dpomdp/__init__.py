"""Model files in text: .dpomdp of the MADP toolbox, and Cassandra's .pomdp, from which it grew."""
