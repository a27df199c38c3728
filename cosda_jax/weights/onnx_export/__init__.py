"""Exports a checkpoint to ONNX, by translating the network's jaxpr operation by operation.

jax2onnx cannot do this here: its recent releases need an older Orbax than ours, and the last one
that does not is broken by our JAX.
"""
