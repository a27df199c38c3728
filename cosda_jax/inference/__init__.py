"""Runs a trained network on images of any size: windows, batches and blending."""
