"""Model files in text: .dpomdp of the MADP toolbox, and Cassandra's .pomdp, from which it grew.

`reader` takes a file through these modules, and `writer` goes the other way.

    syntax      splits a line into fields, words and numbers
    statements  splits the text into statements
    header      reads the statements that declare names, the start and the discount
    fields      reads the states, actions and observations that a T:, O: or R: statement names
    entries     enters those statements into tables of `patterns`, which keep their wildcards
    rewards     looks up each outcome's reward
"""
