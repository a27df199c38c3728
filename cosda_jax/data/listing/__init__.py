"""Finding the pictures in a folder, and pairing them by name. Nothing here opens one."""
