"""The ways in which sets store their labels: one file each, and one row of `table`."""
