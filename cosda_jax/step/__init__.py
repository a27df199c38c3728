"""The training step: a pure function from a state and a batch, free of files and logging."""
