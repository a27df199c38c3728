"""Runs a trained network to make predictions, scores and pseudo-labels."""
