"""Every stored variable's name, dimensions, type and meaning."""

from typing import NamedTuple

RUN, INPUT, OUTPUT, SAMPLE = "run", "input", "output", "sample"

MODEL_VERSION = 3
CLASSIFIER_VERSION = 1
DISTILLED_VERSION = 1
RUNS_VERSION = 1
PREDICTIONS_VERSION = 1

LEVELS = "svecchia_levels"
"""The attribute of a runs store that lists the levels of each input of text, as JSON."""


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
GROUP = Variable(
    "cv_group", (RUN,), "int64", "runs with equal codes are held out together", "cv_group"
)

STATUS = Variable("status", (RUN,), "int32", "0 if a run is yet to be made, 1 if done, else failed")
SECONDS = Variable("seconds", (RUN,), "float64", "how long each run took")

Y_MEAN = Variable("y_mean", (RUN, OUTPUT), "float64", "predictive mean", "{}_mean")
Y_STD = Variable("y_std", (RUN, OUTPUT), "float64", "predictive standard deviation", "{}_std")
Y_SAMPLES = Variable(
    "y_samples", (RUN, OUTPUT, SAMPLE), "float64", "predictive samples", "{}_sample_{}"
)
Y_LOW = Variable("y_low", (RUN, OUTPUT), "float64", "lower end of the interval", "{}_low")
Y_HIGH = Variable("y_high", (RUN, OUTPUT), "float64", "upper end of the interval", "{}_high")
EXTRAPOLATED = "extrapolated"
FAILURE = Variable(
    "failure_probability", (RUN,), "float64", "chance that a run fails", "failure_probability"
)

QUERIES = Variable("x", (RUN, INPUT), "float64", "inputs of each query", "{}_query")

RUNS = {"group": GROUP, "x": X, "noise": NOISE, "y": Y}
"""The variable for each field of `Runs`, in the order of a table's columns."""

PREDICTIONS = {"mean": Y_MEAN, "std": Y_STD, "low": Y_LOW, "high": Y_HIGH, "samples": Y_SAMPLES}
"""The variable for each array of a chunk of predictions."""

_IN_CELLS = ("cell", "slot")  # a cell's runs fill its first slots, and zeros the rest

CELLS = {
    "x": Variable("x", (*_IN_CELLS, INPUT), "float64", "inputs of each run"),
    "y": Variable("y", (*_IN_CELLS, OUTPUT), "float64", "outputs of each run; NaN if it failed"),
    "row": Variable("row", _IN_CELLS, "int64", "each run's row in the data"),
    "noise": Variable("y_noise", (*_IN_CELLS, OUTPUT), "float64", "known noise variance"),
    "group": Variable("cv_group", _IN_CELLS, "int64", GROUP.meaning),
}
"""A model's variable for each field of `Runs`."""

CELL_BOXES = Variable("box", ("cell", "edge", INPUT), "float64", "least and greatest inputs")
CLASSIFIER = Variable("classifier", ("classifier_byte",), "uint8", "a classifier, as JSON text")
DISTILLED = Variable("copy", ("copy_byte",), "uint8", "a distilled copy, as JSON text")
FAILURES = Variable("failures", ("failures_entry",), "float64", "its arrays, in model format 2")
HELD_OUT = Variable(
    "held_out",
    ("held_out_run", "quantity"),
    "float64",
    "row, output, predicted location and scale, raised jitter, then the inputs",
)
