"""Many scenarios solved as few: those that behave alike are merged, and split until nothing is lost."""
