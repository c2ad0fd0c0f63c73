"""`svecchia sensitivity`."""

from pathlib import Path
from typing import Any

import click

from dask_svecchia.cli import domain, options
from dask_svecchia.cli.console import Console
from dask_svecchia.cli.placement import Placement
from dask_svecchia.cli.values import WHOLE
from dask_svecchia.errors import InputError

_SHOWN_INPUTS = 12
_SHOWN_OUTPUTS = 10


@options.command()
@click.argument("model")
@click.argument("out")
@domain.bounds
@domain.distributions
@domain.kinds
@click.option("--shapley", is_flag=True, help="Find Shapley effects, for inputs that go together.")
@click.option("--report", metavar="FILE", help="Write a web page with a picture too.")
@click.option("--main-effects", "curves", metavar="FILE", help="Write main-effect curves here too.")
@click.option(
    "--maps", metavar="FILE", help="For fields, write each cell's indices here too, as NetCDF."
)
@click.option(
    "--samples",
    type=WHOLE,
    help="More narrow the intervals.  [default: 16384, or 32768 with --shapley]",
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
    correlation: Any,
    kinds: Any,
    shapley: bool,
    report: str | None,
    curves: str | None,
    maps: str | None,
    seed: int,
    placement: Placement,
    overwrite: bool,
    console: Console,
    **request: Any,
) -> None:
    """Find which inputs matter, as Sobol indices or Shapley effects.

    OUT is the table to write, such as indices.csv. It has each input's share of each output's
    variance, alone (first_order) and with its interactions (total), and intervals for both. With
    --shapley it has one share (effect), and an interval that always covers the emulator's error.
    """
    from dask_svecchia.storage.atomic import replacing
    from dask_svecchia.storage.writers import check_output, write_table
    from dask_svecchia.studies import sensitivity as study

    request = {name: value for name, value in request.items() if value is not None}
    own = {k: v for k, v in request.items() if not (shapley and k == "emulator_error")}
    header, share = (study.SHAPLEY_COLUMNS, "effect") if shapley else (study.INDEX_COLUMNS, "total")
    check_output(out, "table", columns=header, overwrite=overwrite, sources=[model])
    if report is not None:
        from dask_svecchia.studies.report import check_page, write_study_report

        check_page(report, overwrite=overwrite, sources=[model])
    if curves is not None:
        columns = study.EFFECT_COLUMNS
        check_output(curves, "table", columns=columns, overwrite=overwrite, sources=[model, out])
    if maps is not None:
        _check_maps(model, maps, overwrite)
    with placement.open(out) as site:
        emulator, tables = site.load(model), {}
        levelled = {emulator.inputs.names[each.input] for each in emulator.inputs.categories}
        fixed = (name for name in emulator.inputs.constants if name not in levelled)
        if constant := ", ".join(fixed):
            console.notes([f"Constant in every run, so their effects are unknown: {constant}."])
        shared: dict[str, Any] = {"bounds": bounds, "distributions": distributions}
        shared |= {"correlation": correlation, "kinds": kinds}
        shared |= {"random_state": seed, "executor": site.executor}
        find: Any = study.shapley_effects if shapley else study.sobol_indices
        indices = tables[out] = find(emulator, **shared, **own)
        console.notes(indices.attrs["notes"])
        if curves is not None:
            tables[curves] = study.main_effects(emulator, **shared)
        if maps is not None:
            from dask_svecchia.studies.sensitivity.maps import sobol_maps

            del request["level"]
            cells = sobol_maps(emulator, **shared, **request)
            with replacing(maps, "page", overwrite=overwrite, recognize=_holds_maps) as file:
                cells.to_netcdf(file, engine="h5netcdf")
    for path, table in tables.items():
        write_table(table, path, overwrite)
    if report is not None:
        write_study_report(indices, report, overwrite=overwrite)
    outputs = list(indices.groupby("output", sort=False))[:_SHOWN_OUTPUTS]
    rows = [row for _, table in outputs for row in table[share].nlargest(_SHOWN_INPUTS).index]
    text = indices.loc[rows].to_string(index=False, float_format="{:.3f}".format)
    text += f"\nand {len(indices) - len(rows):,} more rows" * (len(rows) < len(indices))
    facts = {
        "out": out,
        "main_effects": curves,
        "maps": maps,
        "report": report,
        "indices": indices.to_dict("records"),
    }
    facts["notes"] = indices.attrs["notes"]
    console.result(f"{text}\nWrote {' and '.join(filter(None, [*tables, maps, report]))}.", facts)


def _check_maps(model: str, path: str, overwrite: bool) -> None:
    from dask_svecchia.storage.atomic import check_destination
    from dask_svecchia.storage.manifest import stored_kind

    if stored_kind(model) == "model":
        raise InputError(f"{model} is not a model of fields; leave out --maps.")
    if not path.lower().endswith(".nc"):
        raise InputError(f"Maps are written as NetCDF; end {path} with .nc.")
    check_destination(path, "page", overwrite=overwrite, recognize=_holds_maps, sources=[model])


def _holds_maps(path: Path) -> bool:
    import xarray as xr

    try:
        with xr.open_dataset(path, engine="h5netcdf", decode_times=False) as found:
            return {*found.data_vars} == {"first_order", "total"}
    except (OSError, ValueError):
        return False
