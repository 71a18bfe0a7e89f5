"""The section of an `emulate` stage."""

from collections.abc import Iterator

import numpy as np

from emulation.arrays import Floats, State, part_of
from emulation.emulator import Emulator, restore
from orchestrator.report import plotting
from orchestrator.report.blocks import Block, Chart, Heading, StageView, Table
from orchestrator.report.design import design_chart
from orchestrator.report.history_match import errors_panel

_SHOWN_OUTPUTS = 12


def blocks(view: StageView) -> Iterator[Block]:
    if view.results.batches(view.name):
        batches = view.results.batches(view.stored["description"]["settings"]["from"]) + view.results.batches(
            view.name
        )
        yield design_chart(view, batches)
    record = view.decision("emulators")
    for index, name in enumerate(record.header["names"][:_SHOWN_OUTPUTS] if record else ()):
        assert record
        part = part_of(str(index), record.arrays)
        if state := part_of("emulator", part):
            emulator = restore(state)
            yield Heading(name)
            yield _diagnostics(index, emulator, part_of("validation", part))
            yield _slices(view, index, name, emulator, record.arrays["points"])
            if "mean.main" in part and np.isfinite(part["mean.main"]).all():
                yield from sensitivity_blocks(view, index, part)


def _diagnostics(index: int, emulator: Emulator, validation: State) -> Chart:
    held_out = emulator.leave_one_out()
    figure, panels = plotting.panels(3 if validation else 1, 3, 2.6)
    spread = 1.96 * np.sqrt(held_out.variance + held_out.error)
    rows = plotting.evenly(len(spread), 500)
    panels[0].errorbar(
        held_out.observed[rows],
        held_out.predicted[rows],
        spread[rows],
        fmt="o",
        markersize=2,
        color=plotting.BLUE,
        linewidth=0.4,
        alpha=0.7,
    )
    ends = [held_out.observed.min(), held_out.observed.max()]
    panels[0].plot(ends, ends, color="black", linewidth=0.8)
    panels[0].set(
        xlabel="mean of the runs", ylabel="predicted", title="Each point left out, with 95% intervals"
    )
    titles = {
        "standardised": ("Unseen points: standardised errors", "point"),
        "pivoted": ("Pivoted Cholesky errors", "order of pivoting"),
    }
    for panel, (key, (title, label)) in zip(panels[1:], titles.items(), strict=False):
        errors_panel(panel, np.arange(1, len(validation[key]) + 1), validation[key])
        panel.set(title=title, xlabel=label)
    return Chart(
        f"diagnostics-{index}",
        figure,
        "About 95% of the errors should lie in the band. Large pivoted errors on the left point to a wrong variance; on the right, to wrong length scales.",
    )


def _slices(view: StageView, index: int, name: str, emulator: Emulator, points: Floats) -> Chart:
    space, axes = view.space, view.space.axes[: plotting.MOST_PANELS]
    figure, panels = plotting.panels(len(axes))
    middle = np.quantile(points, 0.5, axis=0, method="lower")
    for column, (axis, panel) in enumerate(zip(axes, panels, strict=True)):
        values = np.unique(
            axis.from_unit(np.linspace(*axis.to_unit(np.quantile(points[:, column], [0, 1])), 120))
        )
        along = np.tile(middle, (len(values), 1))
        along[:, column] = values
        prediction, x = emulator.predict(space.features(along)), axis.features(values)
        for variance, alpha in ((prediction.variance + prediction.noise, 0.15), (prediction.variance, 0.4)):
            panel.fill_between(
                x,
                *(prediction.mean + sign * 1.96 * np.sqrt(variance) for sign in (-1, 1)),
                color=plotting.BLUE,
                alpha=alpha,
                linewidth=0,
            )
        panel.plot(x, prediction.mean, color=plotting.BLUE)
        plotting.label_axis(panel.xaxis, axis, 4)
        if column:
            panel.sharey(panels[0])
    panels[0].set_ylabel(name)
    panels[0].autoscale()
    return Chart(
        f"slices-{index}",
        figure,
        "Along each parameter, with the others at their medians: the mean, with 95% intervals for it (dark) and for one run (pale).",
    )


def sensitivity_blocks(view: StageView, index: int, part: State) -> Iterator[Block]:
    names, parts = view.space.names, [of for of in ("mean", "noise") if np.isfinite(part[f"{of}.main"]).all()]
    figure, panels = plotting.panels(len(parts), 2, 0.9 + 0.3 * len(names))
    for of, panel in zip(parts, panels, strict=True):
        for shift, key, colour in ((-0.2, "main", plotting.BLUE), (0.2, "total", plotting.ORANGE)):
            estimate, low, high = part[f"{of}.{key}"].T
            panel.barh(
                np.arange(len(names)) + shift,
                estimate,
                0.38,
                xerr=[estimate - low, high - estimate],
                color=colour,
                label=f"{key} effect" if of == "mean" else None,
            )
        panel.set_yticks(range(len(names)), names)
        panel.set(
            xlim=(0, 1),
            ylim=(len(names) - 0.5, -0.5),
            xlabel="share of variance",
            title="The mean" if of == "mean" else "The run-to-run variance",
        )
    figure.legend(loc="outside lower center", ncols=2)
    yield Chart(
        f"sensitivity-{index}",
        figure,
        "Sobol indices over the priors, with 95% intervals. A main effect is a parameter's share alone, and a total effect includes its interactions.",
    )
    pairs = part["mean.pairs"]
    strongest = sorted(
        ((pairs[i, j, 0], i, j) for i in range(len(names)) for j in range(i) if pairs[i, j, 0] >= 0.01),
        reverse=True,
    )
    if strongest:
        yield Table(
            ["interaction", "share of the mean's variance", "95% interval"],
            [
                [
                    f"{names[j]} with {names[i]}",
                    f"{share:.3f}",
                    f"{pairs[i, j, 1]:.3f} to {pairs[i, j, 2]:.3f}",
                ]
                for share, i, j in strongest[:6]
            ],
        )
