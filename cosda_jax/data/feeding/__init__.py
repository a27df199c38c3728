"""Feeding the step: which image comes next, its crop, and the batch."""
