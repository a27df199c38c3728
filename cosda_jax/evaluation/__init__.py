"""Using a trained network: scores, predictions and pseudo-labels."""
