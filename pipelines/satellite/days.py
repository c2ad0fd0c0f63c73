"""A quiet and an active day in orbit, predicted jointly and mixed by the air's composition."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from dask_svecchia import SvecchiaError, emulate_batch
from dask_svecchia.simulators import DRAG, REGIMES, SPECIES, trajectory
from dask_svecchia.studies import scores
from pipelines.satellite.runs import INPUTS
from pipelines.satellite.study import METHODS, Study

_SHOWN_HOURS, _SHOWN_SAMPLES = 3.2, 3


def days(study: Study) -> None:
    """The orbits are stand-ins whatever the runs. Only the stand-in's drag on them is known."""
    figure = Figure((10, 6), layout="constrained")
    panels = dict(zip(REGIMES, figure.subplots(2, len(REGIMES), sharex=True).T, strict=True))
    rows, paths = [], []
    for method, label in ((each, METHODS[each]) for each in study.methods):
        for regime in REGIMES:
            path, samples = _predict(study, method, regime)
            row = {"method": label, "day": regime, "points": len(path)}
            row |= {"mean_Cd": path["mean"].mean(), "its_std": samples.mean(axis=0).std(ddof=1)}
            if study.stand_in:
                laws, actual = scores.normal(path["mean"], path["std"]), path["actual"]
                row["actual_mean_Cd"] = actual.mean()
                row["rmspe"] = scores.rmspe(path["mean"], actual)
                row["coverage"] = scores.coverage(laws, actual)
            if method == study.methods[0]:
                _draw(panels[regime], regime, path, samples)
            rows.append(row)
            paths.append(path.assign(method=label, day=regime))
    caption = f"A day on a stand-in orbit, in a mixture of {', '.join(study.runs)}"
    study.table("days", caption, pd.DataFrame(rows))
    study.table("days-points", caption, pd.concat(paths), shown=False)
    handles = panels[REGIMES[0]][1].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=3)
    study.figure("days", f"{caption}: {METHODS[study.methods[0]]} on the first two orbits", figure)


def _predict(study: Study, method: str, regime: str) -> tuple[pd.DataFrame, np.ndarray]:
    day, every = trajectory(regime), slice(None, None, study.size.stride)
    x, weights = day.x[every], pd.DataFrame(day.weights[every], columns=SPECIES)[list(study.runs)]
    batch = emulate_batch(
        study.runs,
        pd.DataFrame(x, columns=INPUTS),
        study.folder / f"days-{method}",
        estimator=study.estimator(method),
        composition=weights,
        joint=True,
        samples=study.size.samples,
        overwrite=True,  # each day replaces the last one's predictions, and keeps the models
        executor=study.executor,
    )
    for species, reason in batch.failures.items():
        raise SvecchiaError(f"{species} could not be predicted: {reason}")
    mixture = batch.mixture().isel(output=0).compute(scheduler="synchronous")
    path = pd.DataFrame(
        {"hour": day.time[every] / 3600, "mean": mixture["y_mean"], "std": mixture["y_std"]}
    )
    if study.stand_in:
        drag = np.column_stack([DRAG[species](x) for species in study.runs])
        path["actual"] = np.average(drag, axis=1, weights=weights)
    return path, mixture["y_samples"].to_numpy()


def _draw(axes: np.ndarray, regime: str, path: pd.DataFrame, samples: np.ndarray) -> None:
    (top, bottom), path = axes, path[path["hour"] <= _SHOWN_HOURS]
    hour, mean, half = path["hour"], path["mean"].to_numpy(), 1.96 * path["std"]
    top.plot(hour, mean)
    top.set(title=f"{regime.title()} day", ylabel="Predicted Cd")
    bottom.fill_between(hour, -half, half, alpha=0.2, linewidth=0, label="95% interval")
    draws = samples[: len(path), :_SHOWN_SAMPLES] - mean[:, None]
    bottom.plot(hour, draws, color="C0", linewidth=0.5)[0].set_label("Joint samples")
    if "actual" in path:
        bottom.plot(hour, path["actual"] - mean, color="black", label="Stand-in simulator")
    bottom.set(xlabel="Hour", ylabel="Difference from the prediction")
