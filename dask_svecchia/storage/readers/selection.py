"""Decide which of a table's columns are inputs, outputs, noise and groups."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from dask_svecchia.errors import InputError
from dask_svecchia.storage import schema
from dask_svecchia.storage.readers.names import (
    Names,
    each_name,
    find_columns,
    find_inputs,
    matches,
    quoted,
    repeated,
    shortened,
)
from dask_svecchia.storage.readers.table import Pick, Table, numbered
from dask_svecchia.storage.readers.vocabulary import Vocabulary

_TEXT = ("category", "text")


class ColumnRoles(NamedTuple):
    """The positions of the columns in each role, and what a user should know of the choice."""

    inputs: Sequence[int]
    outputs: Sequence[int] = ()
    noise: Sequence[int] = ()
    group: Sequence[int] = ()  # at most one
    notes: Sequence[str] = ()
    cautions: Sequence[str] = ()
    texts: Sequence[int] = ()  # the inputs that are read as levels
    found: Sequence[int] = ()  # those of them that nobody named
    chosen: bool = False  # the user named the inputs

    def picks(self, read: Mapping[int, Vocabulary]) -> list[Pick]:
        """What to read, in the order of the fields. Some inputs are `read` as levels."""
        inputs = [Pick(i, read.get(k, False)) for k, i in enumerate(self.inputs)]
        numbers = [Pick(i) for i in (*self.outputs, *self.noise)]
        return inputs + numbers + [Pick(i, coded=True) for i in self.group]


def select_runs(
    table: Table,
    inputs: Names | None,
    outputs: Names | None,
    exclude: Names,
    noise: Names | None,
    group: str | None,
    categorical: Names | None = (),
) -> ColumnRoles:
    """Give each column the role asked for it, or else its usual one.

    Text that may be a category is an input, unless `categorical` is None.
    """
    columns = table.columns
    notes: list[str] = []
    excluded = {
        i for name in each_name(exclude) for i in matches(table, name) or find_columns(table, name)
    }
    x, y, variances, codes, levelled = (
        [i for i in find_columns(table, names or ()) if i not in excluded]
        for names in (inputs, outputs, noise, group, categorical)
    )
    spoken_for = {*excluded, *x, *y, *variances, *codes, *levelled}
    free = [i for i in range(len(columns)) if i not in spoken_for]

    # The noise and group columns that `write_runs` keeps are known by their names.
    unclaimed = {columns[i].name: i for i in free}
    noise_of = {i: unclaimed.get(schema.NOISE.column.format(c.name)) for i, c in enumerate(columns)}
    kept_group = unclaimed.get(schema.GROUP.column)
    reserved = {*noise_of.values(), kept_group}
    free = [i for i in free if i not in reserved]
    usable = [i for i in free if columns[i].fittable]

    if outputs is None:
        y = _usual_outputs(table, usable, notes)
    found = []
    if inputs is None:
        found = [i for i in free if columns[i].kind == "category" and categorical is not None]
        x = [i for i in sorted({*usable, *found}) if i not in y and columns[i].role != "output"]
        notes += _notes_on_inputs(table, x, codes)
    x = sorted({*x, *levelled}) if inputs is None else x + [i for i in levelled if i not in x]
    if inputs is None or outputs is None:
        notes += _notes_on_left_out(table, [i for i in free if i not in x])
    if noise is None and any(noise_of[i] is not None for i in y):
        variances = [position for i in y if (position := noise_of[i]) is not None]
        notes.append(f"Took {quoted(table, variances)} as known noise variances.")
    if group is None and kept_group is not None:
        codes = [kept_group]
        notes.append(f"Took {quoted(table, codes)} as the group of each run.")

    if not x and (inputs is None or not y):
        raise InputError(
            f"{table.source} has no column left for the inputs; check the choice of columns, or "
            "if it holds only outputs, pass it as outputs_from (--outputs-from)."
        )
    texts = [i for i in x if columns[i].kind in _TEXT or (i in levelled and columns[i].worded)]
    cautions = () if codes else _cautions(table, free)
    chosen = inputs is not None or (table.chosen and all(columns[i].role == "input" for i in x))
    selection = ColumnRoles(x, y, variances, codes, notes, cautions, texts, found, chosen)
    _check(table, selection)
    return selection


def select_queries(
    table: Table,
    inputs: Sequence[str],
    outputs: Sequence[str],
    by_name: bool,
    texts: Collection[str] = (),
) -> ColumnRoles:
    """Find a model's inputs among the columns, by name or else by position. Some are `texts`."""
    selection = _queries(table, inputs, outputs, by_name, bool({*texts} & {*inputs}))
    placed = zip(inputs, selection.inputs, strict=True)
    return selection._replace(texts=[i for name, i in placed if name in texts])


def by_position(table: Table, worded: bool) -> list[int]:
    """The columns that count when they are matched by position."""
    usable = [
        i for i, c in enumerate(table.columns) if c.fittable or (worded and c.kind == "category")
    ]
    return [i for i in usable if table.columns[i].role == "input"] or usable


def _queries(
    table: Table, inputs: Sequence[str], outputs: Sequence[str], by_name: bool, worded: bool
) -> ColumnRoles:
    # Made-up names are positions, so they place the inputs in a file laid out as the runs were.
    as_trained = not by_name and {*inputs, *outputs} == {c.name for c in table.columns}
    if by_name and table.named:
        return ColumnRoles(find_inputs(table, inputs))
    usable = by_position(table, worded)
    if not (table.ordered or any(column.role == "input" for column in table.columns)):
        return ColumnRoles(find_inputs(table, inputs))  # there are no positions to go by
    # If training skipped a column, one more than the inputs is as likely that as an output.
    skipped = not by_name and tuple(inputs) != numbered("x", len(inputs))
    if as_trained and outputs and not table.named:
        positions = find_inputs(table, inputs)
    elif len(usable) - len(inputs) in (0, 0 if skipped else len(outputs)):
        positions = usable[: len(inputs)]
    else:
        raise InputError(
            f"{table.source} has {len(usable)} columns of numbers, which are matched by position, "
            f"but the model has {len(inputs)} inputs; give just those, in order: "
            f"{shortened(inputs)}."
        )
    note = f"Matched the columns of {table.source} to the inputs by position."
    others = [i for i in range(len(table.columns)) if i not in positions]
    return ColumnRoles(positions, notes=[note, *_notes_on_left_out(table, others)])


def notes_on_constants(table: Table, constant: Sequence[int]) -> list[str]:
    """What a user should know of the inputs at these positions, which have one value each."""
    if not constant:
        return []
    return [f"Every run of {table.source} has the same {quoted(table, constant)}."]


def _usual_outputs(table: Table, usable: Sequence[int], notes: list[str]) -> list[int]:
    declared = [i for i in usable if table.columns[i].role == "output"]
    undeclared = [i for i in usable if table.columns[i].role is None]
    called_y = [i for i in undeclared if table.columns[i].name == schema.Y.name]
    if declared:
        chosen, how = declared, "all the outputs that the data hold"
    elif undeclared and table.ordered:
        chosen, how = undeclared[-1:], "the last column of numbers as the output"
    elif called_y:
        chosen, how = called_y, "the variable with the usual name as the output"
    else:
        cause = "keeps its variables in no order" if undeclared else "has no column of numbers left"
        raise InputError(
            f"{table.source} {cause}, so its output is unknown; name it with outputs (--outputs), "
            f"from {quoted(table, range(len(table.columns)))}."
        )
    notes.append(f"Took {how}: {quoted(table, chosen)}. Choose with outputs (--outputs).")
    return chosen


def _notes_on_inputs(table: Table, inputs: Sequence[int], group: Sequence[int]) -> list[str]:
    notes = []
    if counters := [i for i in inputs if table.columns[i].kind == "counter"]:
        notes.append(
            f"Kept {quoted(table, counters)} as an input, though it rises by one each row; if it "
            "is an id, exclude it (--exclude)."
        )
    if numeric := [i for i in group if table.columns[i].fittable]:
        notes.append(
            f"The group {quoted(table, numeric)} is not an input; to make it one, name it in "
            "inputs (--inputs)."
        )
    return notes


def _notes_on_left_out(table: Table, positions: Sequence[int]) -> list[str]:
    reasons = {
        "text": "text that looks like an id, a date or a remark is not an input. To fit it, name "
        "it in categorical (--categorical)",
        "category": "it is text, and is not among the inputs",
        "id": "an id is not an input. To fit one, name it in inputs (--inputs)",
    }
    return [
        f"Left out {quoted(table, found)}: {reason}."
        for kind, reason in reasons.items()
        if (found := [i for i in positions if table.columns[i].kind == kind])
    ]


def _cautions(table: Table, positions: Sequence[int]) -> list[str]:
    return [*table.cautions] + [
        f"Several rows share one {table.columns[i].name!r}. If they are one run, held-out errors "
        "flatter and intervals are too narrow; name it as the group (--group), or else exclude it."
        for i in positions
        if table.columns[i].shared
    ]


def _check(table: Table, selection: ColumnRoles) -> None:
    fitted = [*selection.inputs, *selection.outputs, *selection.noise]
    if twice := [i for i, count in Counter(fitted).items() if count > 1]:
        raise InputError(
            f"The column {quoted(table, twice)} is chosen twice; make each column one of an "
            "input, an output or a noise variance."
        )
    # A runs store keeps inputs and outputs apart, so one of each may share a name.
    places = Counter((table.columns[i].name, table.columns[i].variable) for i in fitted)
    for (name, _), count in places.items():
        if count > 1:
            raise repeated(table, name)
    if selection.noise and len(selection.noise) != len(selection.outputs):
        raise InputError(
            f"There are {len(selection.noise)} noise columns ({quoted(table, selection.noise)}) "
            f"for {len(selection.outputs)} outputs; give one for each output, in the same order."
        )
    if len(selection.group) > 1:
        raise InputError(f"group matches {quoted(table, selection.group)}; name one column.")
