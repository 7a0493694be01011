"""Progressive hedging. `iteration.py` has the paper's equations, and `loop.py` runs them to a verdict."""
