"""Turn a template and some plots into one file that needs nothing else."""

import base64
import io
import math
import threading
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.errors import InputError
from dask_svecchia.storage.atomic import check_destination, replacing
from dask_svecchia.storage.category import Category, by_input
from dask_svecchia.studies.report import plots
from dask_svecchia.studies.report.weakness import weakest
from dask_svecchia.summary.verdict import next_steps, percent
from dask_svecchia.version import __version__

_GENERATOR = b'<meta name="generator" content="dask-svecchia'
_STYLE: Any = {
    "font.size": 9,
    "axes.axisbelow": True,
    "svg.fonttype": "none",
    "svg.hashsalt": "svecchia",
}
_drawing = threading.Lock()
MOST_SECTIONS, MOST_LISTED = 6, 100
"""By default so many outputs get a section of their own, and so many a row of the overview."""

_WORST_RUNS, _MOST_ALONG, _SHOWN_ALONG = 10, 20, 5


def check_page(
    path: str | Path, *, overwrite: bool = False, sources: Iterable[str | Path] = ()
) -> None:
    """Raise, before long work, the error that writing a report to `path` would raise after it."""
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"A report is a web page, but the path is {path}; end it in .html.")
    check_destination(path, "page", overwrite=overwrite, recognize=_is_report, sources=sources)


def write_page(template: str, path: str | Path, overwrite: bool, **content: Any) -> None:
    """Fill a template, escaping all text. It replaces only an earlier report."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        number=_number, percent=percent, steps=partial(next_steps, noisy=False), whole="{:,}".format
    )
    text = environment.get_template(template).render(version=__version__, **content)
    with replacing(path, "page", overwrite=overwrite, recognize=_is_report) as file:
        file.write_text(text, encoding="utf-8", errors="replace")


def picture(
    plot: Callable[..., Any], *data: Any, size: tuple[float, float] = (3.4, 2.8), **options: Any
) -> str:
    """`plot(*data, ax=..., **options)` as an SVG data address, `size` inches wide and high."""
    from matplotlib import style
    from matplotlib.figure import Figure

    buffer = io.BytesIO()
    # Only rcParams can keep text as text, which the browser then draws in any script. They are
    # put back afterwards.
    with _drawing, style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(size, layout="constrained")
        plot(*data, ax=figure.add_subplot(), **options)
        figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _number(value: float | str, digits: int = 3) -> str:
    if isinstance(value, str):
        return value
    return f"{value:.{digits}g}".replace("-", "−") if math.isfinite(value) else "–"


def _is_report(path: Path) -> bool:
    with path.open("rb") as file:
        return _GENERATOR in file.read(512)


class Cases(NamedTuple):
    """Runs of one output, and their predictions."""

    row: Integers
    x: Floats
    actual: Floats
    predicted: Floats
    standardized: Floats


def panels(
    inputs: Sequence[str],
    relevance: Floats,
    sample: Cases,
    worst: Cases,
    width: int,
    categories: Sequence[Category] = (),
    interval: Any = None,
) -> dict[str, Any]:
    """Plots of the `sample`, and a table of the largest errors of `worst`, with `width` inputs."""
    columns = np.argsort(-relevance, kind="stable")[:width]
    errors = worst.actual - worst.predicted
    picked = np.argsort(-abs(errors), kind="stable")[:_WORST_RUNS]
    ratio = abs(worst.actual[picked]).max() / (abs(errors).max() or math.inf)
    height = max(1.6, 0.8 + 0.34 * min(len(inputs), 9))
    shown, levelled = worst.x[picked].astype(object), by_input(categories)
    for category in categories:
        shown[:, category.input] = category.shown(worst.x[picked, category.input])
    along = {
        inputs[k]: levelled.get(k, Category(k)).shown(np.array(sample.x[:, k].tolist()))
        for k in np.argsort(-relevance, kind="stable")[:_MOST_ALONG]
        if (sample.x[:, k] != sample.x[0, k]).any()
    }
    along = {n: v.astype(object) if v.dtype.kind == "U" else v for n, v in along.items()}
    misses = sample.actual - sample.predicted
    return {
        "predictions": picture(
            plots.plot_predictions, sample.actual, sample.predicted, interval=interval
        ),
        "along": {
            n: picture(plots.plot_errors_along, v, misses, n, size=(2.3, 1.75))
            for n, v in list(along.items())[:_SHOWN_ALONG]
        },
        "weakest": weakest([*along], [*along.values()], misses),
        "errors": picture(plots.plot_errors, sample.standardized),
        "coverage": picture(plots.plot_coverage, sample.standardized, runs=len({*sample.row})),
        "relevance": picture(plots.plot_relevance, inputs, relevance, size=(3.4, height)),
        "columns": [inputs[k] for k in columns],
        "hidden": len(inputs) - len(columns),
        # Enough to show where actual and predicted part.
        "digits": min(16, 3 + math.ceil(math.log10(max(ratio, 1)))),
        "worst": [
            Cases(*(field[i] for field in worst))._replace(x=x[columns])
            for i, x in zip(picked, shown, strict=True)
        ],
    }
