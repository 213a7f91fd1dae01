"""Upper bounds from the underlying MDP, the centralised POMDP and belief points."""
