"""Defines the heads. Each file has one head's layers, compatible backbones and torch names."""
