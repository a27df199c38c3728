"""Opening a data set, and reading its samples."""
