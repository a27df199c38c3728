"""Work on a frozen encoder's tokens, which are computed once and then used many times."""
