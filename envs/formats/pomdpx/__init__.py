"""POMDPX, the XML format of SARSOP (Ong, Png, Hsu and Lee, 2009), as a factored model.

variables   reads the declarations
parameters  reads one function, from a list of entries or from a decision diagram
reader      turns the functions into the factors of a model with one agent
"""
