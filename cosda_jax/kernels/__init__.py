"""Operations in the forms that suit XLA's GPU and CPU backends.

This is the only place that knows the platform. The choice is made when a function is lowered,
so one traced step serves every platform.
"""
