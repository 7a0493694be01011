"""From a problem's Python functions to the structure and arrays that the solver works on."""
