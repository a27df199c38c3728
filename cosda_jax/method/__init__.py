"""The method, as pure functions of arrays. docs/method.md maps the paper's equations to them."""
