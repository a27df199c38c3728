"""Using a trained network: scores, predictions, pseudo-labels and the report."""
