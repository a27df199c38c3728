"""Implements each costly operation once for XLA's GPU backend and once for its CPU backend.

An implementation is chosen when a function is lowered, so one traced step serves every platform.
Each is tested against the operation's plain JAX version.
"""
