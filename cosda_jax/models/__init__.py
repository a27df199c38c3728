"""Flax NNX networks and their layers."""
