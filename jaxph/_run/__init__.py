"""A solve from the call to the solution: its options, the choice of a method, the monitor and warnings."""
