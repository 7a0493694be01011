"""Problems with integer variables, by branch and cut. HiGHS solves the linear and integer subproblems."""
