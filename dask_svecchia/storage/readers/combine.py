"""Several tables as one: one after another, or side by side."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Literal

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.storage.readers.names import find_column, fold
from dask_svecchia.storage.readers.table import Column, FilePart, Pick, Table, Window, numbered
from dask_svecchia.storage.runs import piece_rows


def stack(tables: Sequence[Table]) -> Table:
    """The rows of each table in turn, under the columns of the first."""
    tables = [table for table in tables if not table.empty] or tables[:1]
    first = tables[0]
    if len(tables) == 1:
        return first
    sizes = [0] * len(tables)
    notes = [note for table in tables for note in table.notes]
    known = {fold(column.name) for column in first.columns}
    for table in tables[1:]:
        if first.named and table.named:
            data = (c for c in table.columns if c.fittable or c.kind == "category")
            extra = [c.name for c in data if fold(c.name) not in known]
            if extra:
                notes.append(f"Left out {extra} of {table.source}: not in {first.source}.")
        elif len(table.columns) != len(first.columns):
            raise InputError(
                f"{table.source} has {len(table.columns)} columns but {first.source} has "
                f"{len(first.columns)}; give both a header, so that they can be matched by name."
            )
        elif first.named != table.named:
            notes.append(f"Matched the columns of {table.source} to {first.source} by position.")

    def own(table: Table, picks: Sequence[Pick]) -> Sequence[Pick]:
        if not (first.named and table.named):
            return picks
        return [Pick(find_column(table, first.columns[i].name), coded) for i, coded in picks]

    def blocks(picks: Sequence[Pick]) -> Iterator[Floats]:
        # Every file is matched before any is read, so that a mismatch is reported at once.
        for i, stream in enumerate([table.blocks(own(table, picks)) for table in tables]):
            sizes[i] = 0
            for block in stream:
                sizes[i] += len(block)
                yield block

    def windows(picks: Sequence[Pick]) -> list[Window]:
        each = [table.windows(own(table, picks)) for table in tables if table.windows]
        sizes[:] = [sum(window.size for window in found) for found in each]
        return [window for found in each for window in found]

    def parts(picks: Sequence[Pick]) -> list[FilePart]:
        return [part for table in tables if table.parts for part in table.parts(own(table, picks))]

    notation = next(filter(None, (table.notation for table in tables)), None)
    return replace(
        first,
        columns=tuple(  # the others may have other levels, and text for its numbers
            c._replace(levels=(), stored="O" if notation else c.stored) for c in first.columns
        ),
        blocks=blocks,
        windows=windows if all(table.windows for table in tables) else None,
        parts=parts if all(table.parts for table in tables) else None,
        notes=tuple(notes),
        cautions=tuple(dict.fromkeys(caution for table in tables for caution in table.cautions)),
        chosen=all(table.chosen for table in tables),
        files=lambda: [(table.source, size) for table, size in zip(tables, sizes, strict=True)],
        late_notes=lambda: [note for table in tables for note in table.late_notes()],
        notation=notation,
        stores=tuple(store for table in tables for store in table.stores),
        lines=list,
    )


def beside(inputs: Table, outputs: Table) -> Table:
    """A table of inputs and a table of outputs, row for row."""
    left = columns_as(inputs, "x")
    columns = (*left, *columns_as(outputs, "y"))

    def blocks(picks: Sequence[Pick]) -> Iterator[Floats]:
        on_left = np.array([pick.position < len(left) for pick in picks])
        ours = [pick for pick in picks if pick.position < len(left)]
        theirs = [Pick(i - len(left), coded) for i, coded in picks if i >= len(left)]
        if not ours or not theirs:
            raise InputError(
                f"No column of {(outputs if ours else inputs).source} is used; choose one, or "
                "leave out that file."
            )
        rows = piece_rows(len(picks))
        streams = rebatch(inputs.blocks(ours), rows), rebatch(outputs.blocks(theirs), rows)
        counts = np.zeros(2, int)
        for x, y in zip_longest(*streams, fillvalue=np.empty(0)):
            counts += len(x), len(y)
            if counts[0] == counts[1]:
                block = np.empty((len(x), len(picks)))
                block[:, on_left], block[:, ~on_left] = x, y
                yield block
        if counts[0] != counts[1]:
            raise InputError(
                f"{inputs.source} has {counts[0]} rows but {outputs.source} has {counts[1]}; give "
                "one row of outputs for each run, with NaN for a run that failed."
            )

    return Table(
        f"{inputs.source} and {outputs.source}",
        columns,
        blocks,
        named=inputs.named,
        notes=inputs.notes + outputs.notes,
        files=lambda: outputs.files() or inputs.files(),
        late_notes=lambda: inputs.late_notes() + outputs.late_notes(),
    )


def rebatch(blocks: Iterable[Floats], rows: int) -> Iterator[Floats]:
    """The same rows, in blocks of exactly `rows` but for the last."""
    held: list[Floats] = []
    room = rows
    for block in blocks:
        while len(block) >= room:
            yield np.concatenate([*held, block[:room]])
            held, block, room = [], block[room:], rows
        held.append(block)
        room -= len(block)
    if room < rows:
        yield np.concatenate(held)


def columns_as(table: Table, letter: str) -> list[Column]:
    """The columns as inputs ("x") or as outputs ("y"), numbered if they have no names."""
    lone_output = letter == "y" and len(table.columns) == 1
    own = [column.name for column in table.columns if column.added]
    made_up = (*own, *(("y",) if lone_output else numbered(letter, len(table.columns) - len(own))))
    role: Literal["input", "output"] = "input" if letter == "x" else "output"
    # A runs store holds both, and says which is which.
    declared = {column.role for column in table.columns} >= {"input", "output"}
    return [
        column._replace(
            name=column.name if table.named else name,
            role=role,
            kind="other" if declared and column.role != role else column.kind,
        )
        for name, column in zip(made_up, table.columns, strict=True)
    ]
