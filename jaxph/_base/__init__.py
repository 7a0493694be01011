"""Pytrees, scenario trees, segment-sums and root finding."""
