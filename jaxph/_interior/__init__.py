"""Interior-point steps on a model whose kinks and measures are lifted into rows, factored node by node."""
