"""The recipe of `--config auto`. Start reading at `recipe.py`."""
