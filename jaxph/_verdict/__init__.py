"""Judges a point, and knows nothing of how it was found. `rule.py` says what `OPTIMAL` needs."""
