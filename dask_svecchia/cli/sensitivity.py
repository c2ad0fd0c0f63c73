"""`svecchia sensitivity`."""

from typing import Any

import click

from dask_svecchia.cli import domain, options
from dask_svecchia.cli.console import Console
from dask_svecchia.cli.placement import Placement
from dask_svecchia.cli.values import WHOLE

_SHOWN_OUTPUTS = 10


@click.command()
@click.argument("model")
@click.argument("out")
@domain.bounds
@domain.distributions
@domain.kinds
@click.option("--main-effects", "curves", metavar="FILE", help="Write main-effect curves here too.")
@click.option(
    "--samples", type=WHOLE, default=16384, show_default=True, help="More narrow the intervals."
)
@click.option("--level", default=0.95, show_default=True, help="The probability of the intervals.")
@click.option(
    "--emulator-error", is_flag=True, help="Let the intervals cover the emulator's error too."
)
@domain.seed
@options.placement
@options.overwrite
@options.console
def command(
    model: str,
    out: str,
    bounds: dict[str, Any],
    distributions: Any,
    kinds: Any,
    curves: str | None,
    seed: int,
    placement: Placement,
    overwrite: bool,
    console: Console,
    **request: Any,
) -> None:
    """Find which inputs matter, as Sobol indices.

    OUT is the table to write, such as indices.csv. It has each input's share of each output's
    variance, alone (first_order) and with its interactions (total), and intervals for both.
    """
    from dask_svecchia.storage.writers import check_output, write_table
    from dask_svecchia.studies import sensitivity as study

    check_output(out, "table", columns=study.INDEX_COLUMNS, overwrite=overwrite, sources=[model])
    if curves is not None:
        columns = study.EFFECT_COLUMNS
        check_output(curves, "table", columns=columns, overwrite=overwrite, sources=[model, out])
    with placement.open(out) as site:
        emulator, tables = site.load(model), {}
        ends = zip(emulator.inputs_, emulator.bounds_, strict=True)
        if constant := ", ".join(name for name, (low, high) in ends if low == high):
            console.notes([f"Constant in every run, so their effects are unknown: {constant}."])
        shared: dict[str, Any] = {"bounds": bounds, "distributions": distributions}
        shared |= {"kinds": kinds, "random_state": seed, "executor": site.executor}
        indices = tables[out] = study.sobol_indices(emulator, **shared, **request)
        console.notes(indices.attrs["notes"])
        if curves is not None:
            tables[curves] = study.main_effects(emulator, **shared)
    for path, table in tables.items():
        write_table(table, path, overwrite)
    shown = indices.head(_SHOWN_OUTPUTS * len(emulator.inputs_))
    text = shown.to_string(index=False, float_format="{:.3f}".format)
    facts = {"out": out, "main_effects": curves, "indices": indices.to_dict("records")}
    facts["notes"] = indices.attrs["notes"]
    console.result(f"{text}\nWrote {' and '.join(tables)}.", facts)
