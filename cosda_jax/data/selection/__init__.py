"""Selects the images of a set: the first step of opening it, before any label is looked at."""
