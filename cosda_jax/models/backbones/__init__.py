"""Defines the backbones. Each file has one family's layers, sizes, styles and torch names."""
