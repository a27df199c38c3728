"""The run around the step: its inputs, loop, work directory, logs and stages."""
