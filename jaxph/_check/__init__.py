"""The check that ends every solve: the answer against the user's functions as they were traced."""
