"""`svecchia report`."""

import click

from dask_svecchia.cli import options
from dask_svecchia.cli.console import Console
from dask_svecchia.cli.fields import OutputOptions
from dask_svecchia.cli.placement import Placement
from dask_svecchia.cli.reading import Reading
from dask_svecchia.cli.values import names
from dask_svecchia.errors import InputError


@options.command("--fields")
@click.argument("model")
@click.argument("out")
@click.option("--test", multiple=True, metavar="DATA", help="Judge the model on these new runs.")
@click.option("--show", multiple=True, metavar="A,B", help="Outputs to plot.  [default: worst six]")
@click.option("--title", metavar="TEXT", help="The heading of the page.")
@options.reading_more
@options.fields_more
@options.placement
@options.overwrite
@options.console
def command(
    model: str,
    out: str,
    test: tuple[str, ...],
    show: tuple[str, ...],
    title: str | None,
    reading: Reading,
    fields: OutputOptions,
    placement: Placement,
    overwrite: bool,
    console: Console,
) -> None:
    """Write a web page on whether to trust a model.

    MODEL is a saved model, or the folder of a sweep or a batch. OUT is the page, such as
    report.html, which opens offline.
    """
    from dask_svecchia.storage.places import Place
    from dask_svecchia.studies.batch.driver import models_in
    from dask_svecchia.studies.report import check_page, write_report, write_sweep_report
    from dask_svecchia.studies.report.model import write_batch_report
    from dask_svecchia.studies.sweep import open_sweep
    from dask_svecchia.studies.sweep.files import ledger
    from dask_svecchia.summary.verdict import overall

    if (reading.given or fields.paths) and not test:
        raise InputError("Options for reading files apply to test runs; name those with --test.")
    if not Place.of(model).remote and (species := models_in(model)):
        if test:
            raise InputError(f"{model} is a batch; to test a species, name its model in there.")
        check_page(out, overwrite=overwrite, sources=species.values())
        with placement.open(out) as site:
            models = {name: site.load(path) for name, path in species.items()}
            verdicts = write_batch_report(models, out, overwrite, names(show), title, site.executor)
    elif not Place.of(model).remote and ledger(model).path.exists():
        if test or show:
            raise InputError(
                f"{model} is a sweep; leave out --test and --show, which need a model."
            )
        sweep = open_sweep(model)
        verdicts = write_sweep_report(sweep, out, overwrite=overwrite, title=title)
        if count := len(sweep.failures):
            console.warn(f"{count:,} of {count + len(sweep.scores):,} fits are not finished.")
    else:
        if test:
            fields.check(model)
        sources = [model, *(test and reading.sources([*test, *fields.paths]))]
        check_page(out, overwrite=overwrite, sources=sources)
        with placement.open(out) as site:
            emulator = site.load(model)
            runs = fields.open(test, reading, site, console, emulator).data if test else None
            for warning in emulator.warnings:
                console.warn(warning)
            verdicts = write_report(
                emulator,
                out,
                overwrite=overwrite,
                X=runs,
                show=names(show),
                title=title,
                executor=site.executor,
            )
    each = list(verdicts.values())
    findings = overall(each, "outputs") if len(each) > 1 else each[0] if each else ()
    lines = [f"{finding.headline}. {finding.evidence}".strip() for finding in findings]
    facts = {
        name: {kind: finding._asdict() for kind, finding in verdict._asdict().items()}
        for name, verdict in verdicts.items()
    }
    console.result("\n".join([*lines, f"Wrote {out}"]), {"path": out, "outputs": facts})
