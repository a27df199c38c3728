"""Brings what earlier releases stored up to today's format: plain values in, plain values out."""
