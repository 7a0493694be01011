"""The linear system of the optimality conditions, factored node by node up the tree."""
