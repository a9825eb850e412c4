"""The kernel of the exact solver. It is compiled once, for models of every shape."""
