"""State, the jitted step, the loop and the staged recipe."""
