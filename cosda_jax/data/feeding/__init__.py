"""Feeds the step: which image comes next, its crop or its tiles, and the batch."""
