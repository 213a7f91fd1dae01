"""The policies of pomdp-solve and SARSOP, which have one agent and mean something only in a model.

beliefs        Bayes' rule for a batch of sparse beliefs
vectors        the policy of a set of alpha vectors, and controllers that equal or approximate it
vector_files   reads .alpha and .policy files
graph_files    reads .pg files, and finds the node to start in
loading        chooses among those
"""
