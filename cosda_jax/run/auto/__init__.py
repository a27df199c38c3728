"""The recipe of `--config auto`: encode once, and train a small decoder and its control."""
