"""A PyTorch version of the method, written from the paper, for parity tests and timing."""
