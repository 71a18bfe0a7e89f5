"""A Mesa model as a simulator: its data collector becomes the outputs."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np


def run_mesa(model_class: Any, steps: int, params: Mapping[str, Any], seed: int) -> dict[str, Any]:
    """Each model reporter on (time), and each agent reporter's mean over the agents as NAME_mean."""
    from unittest import mock

    import mesa

    initialise = mesa.Model.__init__

    def seeded(model: Any, *arguments: Any, **keywords: Any) -> None:
        # Many models take no seed, or pass on None, and Mesa would then draw one from the system.
        if keywords.get("seed") is None and keywords.get("rng") is None:
            keywords.pop("seed", None)
            keywords["rng"] = seed
        initialise(model, *arguments, **keywords)

    takes = inspect.signature(model_class).parameters
    with mock.patch.object(mesa.Model, "__init__", seeded):
        model = model_class(
            **params, **dict.fromkeys([name for name in ("seed", "rng") if name in takes][:1], seed)
        )
    for _ in range(steps):
        if not model.running:
            break
        model.step()
    collector = next((value for value in vars(model).values() if isinstance(value, mesa.DataCollector)), None)
    if collector is None:
        raise ValueError(
            f"{model_class.__name__} has no DataCollector. Give it one, and call its collect() in step()."
        )
    outputs = {
        name: np.asarray(values) for name, values in collector.model_vars.items() if _is_numeric(values)
    }
    if collector.agent_reporters:
        means = collector.get_agent_vars_dataframe().groupby(level=0).mean(numeric_only=True)
        steps_collected = max(map(len, outputs.values()), default=len(means))
        # Once every agent is gone there are no rows for them.
        outputs |= {
            f"{name}_mean": np.pad(
                values.to_numpy(float), (0, max(0, steps_collected - len(values))), constant_values=np.nan
            )
            for name, values in means.items()
        }
    if not outputs:
        raise ValueError(
            f"{model_class.__name__} collected no numbers. Call its DataCollector's collect() in step()."
        )
    return outputs


def _is_numeric(values: list[Any]) -> bool:
    try:
        return bool(values) and np.asarray(values).dtype.kind in "biuf"
    except ValueError:
        return False
