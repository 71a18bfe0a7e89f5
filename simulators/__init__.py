"""The simulator protocol and the built-in models."""

from simulators.protocol import Simulator

__all__ = ["Simulator"]
