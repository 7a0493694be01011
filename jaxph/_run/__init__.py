"""A solve from the call to the solution: its options, its monitor, its report and their derivatives."""
