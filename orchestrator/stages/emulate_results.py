"""What an `emulate` stage leaves: labelled arrays of its diagnostics and sensitivities, and plain words."""

from collections.abc import Iterator

import numpy as np

from emulation.arrays import State, part_of
from orchestrator import words
from orchestrator.stages.context import StageContext
from orchestrator.store.datasets import write_dataset
from orchestrator.store.records import Array, Record
from orchestrator.store.zarr_codec import Variable

_NEGLIGIBLE = 0.01


def write(context: StageContext, record: Record) -> None:
    names, parameters = record.header["names"], list(context.campaign.parameters)
    parts = [part_of(str(index), record.arrays) for index in range(len(names))]
    outputs = {"output": Variable(("output",), np.array(names))}
    if any("mean.main" in part for part in parts):
        labels = {
            "of": ["mean", "noise"],
            "parameter": parameters,
            "other": parameters,
            "bound": ["estimate", "low", "high"],
        }
        variables = outputs | {name: Variable((name,), np.array(values)) for name, values in labels.items()}
        layout = {
            "main": ("parameter",),
            "total": ("parameter",),
            "pairs": ("parameter", "other"),
            "mean": (),
            "variance": (),
        }
        for name, dims in layout.items():
            values = np.stack([_stacked(parts, f"{of}.{name}") for of in labels["of"]], axis=1)
            variables[name] = Variable(("output", "of", *dims, "bound"), values)
        write_dataset(context.results, f"{context.name}/sensitivity", variables)
    variables = outputs | {"widening": Variable(("output",), record.arrays["widening"])}
    if record.header["validations"]:
        layout = {
            "standardised": ("point",),
            "pivoted": ("point",),
            "mahalanobis": (),
            "reference": ("end",),
            "coverage": (),
        }
        points = _stacked(parts, "validation.standardised").shape[1]
        for name, dims in layout.items():
            variables[name] = Variable(
                ("output", *dims), _stacked(parts, f"validation.{name}", points * (dims == ("point",)))
            )
    write_dataset(context.results, f"{context.name}/diagnostics", variables)
    context.report(findings=list(_findings(context, record, parts)))


def _stacked(parts: list[State], key: str, length: int = 0) -> Array:
    """One row for each output, with NaN where an output has no value, or fewer."""
    shape = (length,) if length else max(part[key].shape for part in parts if key in part)
    stacked = np.full((len(parts), *shape), np.nan)
    for row, part in enumerate(parts):
        if key in part:
            stacked[row : row + 1][:, *map(slice, part[key].shape)] = part[key]
    return stacked


def _findings(context: StageContext, record: Record, parts: list[State]) -> Iterator[str]:
    parameters = list(context.campaign.parameters)
    for name, text, part in zip(record.header["names"], record.header["texts"], parts, strict=True):
        yield f"{name}: {text} {record.header['validations'].get(name, '')}".strip()
        if "mean.main" in part and np.isfinite(part["mean.main"]).all():
            spread, noise = np.sqrt(np.maximum([part["mean.variance"][0], part["noise.mean"][0]], 0))
            yield (
                f"Over the priors, {name} averages {part['mean.mean'][0]:.4g}, with a standard deviation of "
                f"{spread:.3g} from the parameters and {noise:.3g} from chance. {_drivers(parameters, part_of('mean', part))}"
            )
    if not any("mean.main" in part for part in parts):
        yield "There are no sensitivity indices: within a history match, the parameters are not independent."
        return
    unit = context.campaign.space.to_unit(record.arrays["points"])
    if narrow := [
        name for name, span in zip(parameters, np.ptp(unit, axis=0), strict=True) if span < 0.5 - 1e-9
    ]:
        yield f"The runs span less than half the prior of {words.listed(narrow)}, so these figures extrapolate."


def _drivers(parameters: list[str], indices: State) -> str:
    main, total, pairs = (indices[key][..., 0] for key in ("main", "total", "pairs"))
    leading = [f"{parameters[i]} ({main[i]:.0%})" for i in np.argsort(-main)[:4] if main[i] >= 0.05]
    first, second = np.unravel_index(np.argmax(np.nan_to_num(pairs)), pairs.shape)
    if pairs[first, second] >= 0.05:
        leading.append(f"{parameters[first]} with {parameters[second]} ({pairs[first, second]:.0%})")
    idle = [name for name, share in zip(parameters, total, strict=True) if share < _NEGLIGIBLE]
    text = (
        f"Its mean is driven by {words.listed(leading)}."
        if leading
        else "No single parameter drives its mean."
    )
    return text + (
        f" Under 1% comes from {'each of ' * (len(idle) > 1)}{words.listed(idle)}." if idle else ""
    )
