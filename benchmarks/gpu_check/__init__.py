"""Checks that training is right on this machine's GPU, and times it beside PyTorch."""
