"""Models that are stated one stage at a time, and their restatements by node and by scenario."""
