"""Writes predictions, their measurements and pseudo-labels to files."""
