"""The paper's subproblems, solved to rounding, and the iteration one step at a time."""
