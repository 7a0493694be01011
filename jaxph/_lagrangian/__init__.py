"""The augmented Lagrangian and its units, from which both the steps and the verdict are computed."""
