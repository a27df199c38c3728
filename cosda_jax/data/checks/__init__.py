"""Checks a data set, for `cosda inspect` and for the warnings at the start of a run."""
