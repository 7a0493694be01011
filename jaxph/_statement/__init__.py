"""What a user states, and what comes back."""
