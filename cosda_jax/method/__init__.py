"""The method, as pure functions of arrays."""
