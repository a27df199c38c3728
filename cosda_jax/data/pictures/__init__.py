"""Between picture files and arrays, whatever a file's format, depth, bands or orientation."""
