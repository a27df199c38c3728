"""Training steps: pure functions of a state and a batch, free of files and logging."""
