"""The `emulate` stage: fit, refine, validate, and ask which parameters matter (Hilton chapter 4)."""

from typing import Any, cast

import numpy as np

from emulation import diagnostics, sensitivity
from emulation.arrays import Flags, Floats, State, nested
from emulation.designs import validation_design
from emulation.emulator import SmoothEmulator, restore
from emulation.fitting import Fit, fit_output
from emulation.refinement import choose_runs
from emulation.replicates import Replicates
from emulation.space import Space
from orchestrator import words
from orchestrator.campaign.kinds.emulate import EmulateSettings
from orchestrator.campaign.quantities import Quantity
from orchestrator.errors import SwellError
from orchestrator.stages import emulate_results
from orchestrator.stages.context import StageContext
from orchestrator.stages.training import Training, fit_each, form_of, gather
from orchestrator.stages.within import starting_space
from orchestrator.store.records import Record

_HELD_OUT_SHARE, _MOST_HELD_OUT, _LEAST_TO_SPARE = 0.2, 200, 20


def run(context: StageContext) -> None:
    settings: EmulateSettings = context.settings
    sources = context.source_batches(settings.from_)
    quantities = [Quantity(name, name) for name in settings.chosen_outputs(form_of(sources[0]))]
    training = Training.join([gather(context, batch, quantities) for batch in sources])
    usual_replicates = max(1, round(len(training.point) / len(training.points)))
    replicates, points = (
        settings.replicates or usual_replicates,
        settings.points or max(5, len(training.points) // 4),
    )
    steps = []
    for number in range(1, settings.refine + 1):
        name = f"refine-{number:02d}"
        batch = context.run_batch(
            name, replicates, lambda: _refine(context, training, points, replicates, name)
        )  # noqa: B023
        more = gather(context, batch, quantities)
        known = {point.tobytes() for point in training.points}
        repeats = sum(point.tobytes() in known for point in more.points)
        brief = (
            f"{words.counted(len(more.points) - repeats, 'new point')}, and more replicates at {repeats:,}"
        )
        steps.append({"group": batch.group, "brief": brief, "text": f"Refinement {number}: {brief}."})
        context.report(steps=steps)
        training = Training.join([training, more])
    unseen = np.zeros(len(training.points), dtype=bool)
    if settings.validation:
        batch = context.run_batch(
            "validation", replicates, lambda: _validation_points(context, training, settings.validation)
        )
        more = gather(context, batch, quantities)
        training, unseen = (
            Training.join([training, more]),
            np.r_[unseen, np.ones(len(more.points), dtype=bool)],
        )
    else:
        unseen = _hold_out(context, training)
    names = [quantity.name for quantity in quantities]
    record = context.decide(
        "emulators",
        [vars(training), unseen, names, settings.chosen_method],
        lambda: _analyse(context, training, unseen, names),
    )
    emulate_results.write(context, record)


def _analyse(context: StageContext, training: Training, unseen: Flags, names: list[str]) -> Record:
    space, method = context.campaign.space, context.settings.chosen_method
    x, is_confined = training.x(space), context.campaign.confining_stage(context.settings) is not None
    fits = fit_each(context, training, method, context.name)
    fitted = [index for index, fit in enumerate(fits) if fit.state]
    if not fitted:
        raise SwellError(
            f"{context.name}: no output could be emulated. {names[0]}: {fits[0].text} Give it more points."
        )
    calls = [(method, x, training.values[:, index], unseen[training.point]) for index in fitted]
    checks = context.pool.map(validate_on_unseen, calls, f"{context.name}: validating", "emulators")
    # Sobol indices need independent inputs, which the survivors of a history match are not.
    studies = [(fits[index].state, space, context.seed("sensitivity")) for index in fitted if not is_confined]
    indices = context.pool.map(study_sensitivity, studies, f"{context.name}: sensitivity", "outputs")
    record = Record(
        {"names": names, "texts": [fit.text for fit in fits], "validations": {}}, {"points": training.points}
    )
    record.arrays["widening"] = np.array([fit.verdict.widening if fit.verdict else 1.0 for fit in fits])
    for number, index in enumerate(fitted):
        record.arrays |= nested(f"{index}.emulator", fits[index].state or {})
        if check := checks[number]:
            record.header["validations"][names[index]] = str(check)
            record.arrays |= nested(
                f"{index}.validation", {name: np.asarray(value) for name, value in vars(check).items()}
            )
        for part, each in zip(("mean", "noise"), indices[number], strict=True) if indices else ():
            record.arrays |= nested(f"{index}.{part}", vars(each))
    return record


def _refine(context: StageContext, training: Training, count: int, replicates: int, name: str) -> Floats:
    label, space = f"{context.name}/{name}", context.campaign.space
    fits: list[Fit] = fit_each(context, training, context.settings.chosen_method, label)
    points, point = np.unique(training.points, axis=0, return_inverse=True)
    counts = np.bincount(point.reshape(-1)[training.point], minlength=len(points))
    pool = starting_space(context).pool
    # Each batch has candidates of its own, or dense refinement would run out of them.
    if context.campaign.confining_stage(context.settings) is None:
        pool = np.random.default_rng(context.seed(f"{name}/design")).random(
            (max(len(pool), 20 * count), space.dimension)
        )
    call = ([fit.state for fit in fits if fit.state], space, points, counts, pool, count, replicates)
    (chosen,) = context.pool.map(choose_refinement, [call], f"{label}: choosing points")
    return np.asarray(chosen)


def _validation_points(context: StageContext, training: Training, count: int) -> Floats:
    space, rng = context.campaign.space, np.random.default_rng(context.seed("validation/design"))
    existing = np.unique(space.to_unit(training.points), axis=0)
    call = (existing, starting_space(context).pool, count, rng)
    return space.from_unit(context.pool.map(validation_design, [call], f"{context.name}: choosing points")[0])


def _hold_out(context: StageContext, training: Training) -> Flags:
    """With no validation runs, a share of the points stands in for them."""
    unique, which = np.unique(training.points, axis=0, return_inverse=True)
    count = min(_MOST_HELD_OUT, int(_HELD_OUT_SHARE * len(unique))) if len(unique) >= _LEAST_TO_SPARE else 0
    return np.random.default_rng(context.seed("hold-out")).permutation(len(unique))[which.reshape(-1)] < count


def validate_on_unseen(method: str, x: Floats, y: Floats, unseen: Flags) -> diagnostics.Validation | None:
    state = fit_output(method, x[~unseen], y[~unseen]).state if np.isfinite(y[unseen]).any() else None
    return (
        diagnostics.validate(cast(SmoothEmulator, restore(state)), Replicates.of(x[unseen], y[unseen]))
        if state
        else None
    )


def study_sensitivity(state: State, space: Space, seed: int) -> Any:
    emulator = cast(SmoothEmulator, restore(state))
    return sensitivity.analyse(emulator, space.unit_features, space.dimension, np.random.default_rng(seed))


def choose_refinement(
    states: list[State],
    space: Space,
    points: Floats,
    counts: Floats,
    pool: Floats,
    count: int,
    replicates: int,
) -> Floats:
    candidates, emulators = space.from_unit(pool), [restore(state) for state in states]
    rows = choose_runs(
        emulators, space.features(points), counts, space.features(candidates), count, replicates
    )
    return np.concatenate([points, candidates])[rows]
