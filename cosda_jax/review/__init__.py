"""`cosda review`: answers at single pixels check a model and teach it. Start at `session.py`."""
