"""One agent's policy as a machine, which follows many histories at once."""
