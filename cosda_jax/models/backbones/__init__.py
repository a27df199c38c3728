"""Backbones. Each file holds all about one: layers, sizes, input style and torch names."""
