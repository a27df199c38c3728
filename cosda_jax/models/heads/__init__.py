"""Heads. Each file holds all about one: its layers, what it fits, and its torch names."""
