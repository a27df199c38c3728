"""Opens a data set by its address, and reads its samples."""
