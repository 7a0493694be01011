"""Files: SMPS problems in, MPS extensive forms out, and saved solutions."""
