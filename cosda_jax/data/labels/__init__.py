"""Turns label files and shapes into class indices.

`census` decides once how a set's label pictures encode classes, and `decode` applies that to each.
"""
