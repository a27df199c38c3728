"""Weights on disk: torch files, our checkpoints, and the way between them."""
