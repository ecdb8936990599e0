"""The uncertain inputs: marginals, their dependence, vectors and hierarchies."""
