"""The solver: an outer proximal loop over all multipliers, around a projected-gradient loop."""
