"""Finds the pictures in a folder, and pairs them by name. Nothing here decodes a picture."""
