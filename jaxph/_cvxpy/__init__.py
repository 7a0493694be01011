"""Problems from cvxpy models. cvxpy is imported only when one is converted."""
