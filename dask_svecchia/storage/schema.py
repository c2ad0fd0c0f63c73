"""Every stored variable's name, dimensions, type and meaning."""

from typing import NamedTuple

RUN, INPUT, OUTPUT, SAMPLE = "run", "input", "output", "sample"

RUNS_VERSION = 1
PREDICTIONS_VERSION = 1


class Variable(NamedTuple):
    """An array of a Zarr store, and how its columns are named in a table."""

    name: str
    dimensions: tuple[str, ...]
    dtype: str
    meaning: str
    column: str = "{}"  # filled with the labels along every dimension but the runs


INPUT_NAMES = Variable(INPUT, (INPUT,), "str", "name of each input")
OUTPUT_NAMES = Variable(OUTPUT, (OUTPUT,), "str", "name of each output")

X = Variable("x", (RUN, INPUT), "float64", "inputs of each run")
Y = Variable("y", (RUN, OUTPUT), "float64", "outputs of each run")
NOISE = Variable("y_noise", (RUN, OUTPUT), "float64", "known noise variance", "{}_noise_variance")
GROUP = Variable("cv_group", (RUN,), "int64", "runs with equal codes share a fold", "cv_group")

Y_MEAN = Variable("y_mean", (RUN, OUTPUT), "float64", "predictive mean", "{}_mean")
Y_STD = Variable("y_std", (RUN, OUTPUT), "float64", "predictive standard deviation", "{}_std")
Y_SAMPLES = Variable(
    "y_samples", (RUN, OUTPUT, SAMPLE), "float64", "predictive samples", "{}_sample_{}"
)

RUNS = {"group": GROUP, "x": X, "noise": NOISE, "y": Y}
"""The variable for each field of `Runs`, in the order of a table's columns."""

PREDICTIONS = {"mean": Y_MEAN, "std": Y_STD, "samples": Y_SAMPLES}
"""The variable for each array of a chunk of predictions."""
