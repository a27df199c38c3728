"""Defines the segmentation networks and their layers, in Flax NNX."""
