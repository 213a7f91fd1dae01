"""The .dpomdp text format of the MADP toolbox."""
