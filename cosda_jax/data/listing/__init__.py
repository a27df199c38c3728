"""Finds the pictures in a folder, and pairs them by name. Only the headers of stacks are read."""
