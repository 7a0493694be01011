"""From the user's functions, sets and measures to the form."""
