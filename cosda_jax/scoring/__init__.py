"""Scores a network, or stored predictions, against labels."""
