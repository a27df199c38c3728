"""Operations with a plain form for accelerators and a faster one for XLA's CPU backend.

This is the only place that knows the platform. The choice is made when a function is lowered,
so one traced step serves every platform.
"""
