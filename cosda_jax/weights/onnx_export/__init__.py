"""From a checkpoint to an ONNX file, by translating the network's own trace.

jax2onnx cannot do this here: its recent releases need an older Orbax than ours, and the last one
that does not is broken by our JAX.
"""
