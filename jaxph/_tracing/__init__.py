"""A user's functions as programs, and how jaxph's own are compiled."""
