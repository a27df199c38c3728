"""The recipe of `cosda distill`: a small network learns what a larger one predicts."""
