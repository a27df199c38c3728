"""Puts the stored results of several runs side by side, for `cosda compare`."""
