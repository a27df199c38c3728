"""Reads and writes weights: our checkpoints, torch and safetensors files, and ONNX exports."""
