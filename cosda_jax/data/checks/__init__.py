"""Checking a set: what `cosda inspect` shows, and what a run warns of."""
