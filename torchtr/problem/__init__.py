"""Turns closures, functions and parameters into flat x, f, c, g, J and H, and back."""
