"""Data sets, from their files to the batches of the step."""
