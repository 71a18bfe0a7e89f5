"""The simulator protocol and the built-in models."""
