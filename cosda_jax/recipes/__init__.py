"""Recipes say what a run does, and in which order. `table` names them all."""
