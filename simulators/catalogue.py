"""The built-in models, by name. Nothing here imports them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class BuiltIn:
    """`module` has `simulate`. `revision` rises whenever the same seed and parameters give other results."""

    module: str
    revision: int


MODELS = {
    "easterlin": BuiltIn("simulators.easterlin", 1),
    "uk_microsim": BuiltIn("simulators.uk_microsim", 1),
}
