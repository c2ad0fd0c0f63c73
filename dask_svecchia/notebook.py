"""How results and progress look in a notebook."""

import html
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

_PATIENCE, _REFRESH = 1.0, 0.3  # seconds before progress is shown, and between its updates


def table(
    title: str, rows: Sequence[Sequence[Any]], remarks: Iterable[str] = (), head: bool = True
) -> str:
    """HTML in which all text stays text. With `head`, the first row names the columns."""

    def line(cells: Sequence[Any], tag: str) -> str:
        texts = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells)
        return "".join(f'<{tag} style="text-align:left">{html.escape(t)}</{tag}>' for t in texts)

    lines = (line(row, "th" if head and not k else "td") for k, row in enumerate(rows))
    body = "".join(f"<tr>{each}</tr>" for each in lines)
    after = "".join(f"<p>{html.escape(remark)}</p>" for remark in remarks)
    return f"<p><b>{html.escape(title)}</b></p><table>{body}</table>{after}"


def frame_table(title: str, frame: Any, remarks: Iterable[str] = ()) -> str:
    """`table`, of a DataFrame without its index."""
    return table(title, [list(frame.columns), *frame.astype(object).to_numpy().tolist()], remarks)


class Displayed:
    """An estimator that shows its summary once it is fitted, and until then its settings."""

    summary: Callable[[], Any]

    def _is_fitted(self) -> bool:
        return any(name.endswith("_") for name in vars(self))

    @property
    def _repr_html_(self) -> Any:
        return self.summary()._repr_html_ if self._is_fitted() else super()._repr_html_  # type: ignore[misc]

    def _repr_mimebundle_(self, **options: Any) -> Any:
        if not self._is_fitted():
            return super()._repr_mimebundle_(**options)  # type: ignore[misc]
        return {"text/plain": repr(self), "text/html": self._repr_html_()}


def in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "ipykernel" in sys.modules else None
    return hasattr(shell, "kernel")


class Status:
    """One line in a cell's output that names the open stages, once the cell has taken a while."""

    def __init__(self) -> None:
        self._open: list[list[Any]] = []
        self._cell, self._handle, self._due = None, None, 0.0

    @contextmanager
    def stage(self, label: str, total: int | None) -> Iterator[Callable[..., None]]:
        if (cell := sys.modules["IPython"].get_ipython().execution_count) != self._cell:
            self._cell, self._handle, self._due = cell, None, time.monotonic() + _PATIENCE
        own: list[Any] = [label, 0, total]
        self._open.append(own)

        def advance(steps: int = 1, words: str = "") -> None:
            own[:] = [f"{label}: {words}", 0, None] if words else [label, own[1] + steps, total]
            self._show()

        self._show()
        try:
            yield advance
        finally:
            self._open = [each for each in self._open if each is not own]
            if self._handle is not None and not self._open:
                self._handle.update({"text/plain": ""}, raw=True)

    def _show(self) -> None:
        if (now := time.monotonic()) < self._due:
            return
        words = (f"{w}: {done:,} of {total:,}" if total else w for w, done, total in self._open)
        shown, self._due = {"text/plain": " · ".join(words) + " …"}, now + _REFRESH
        if self._handle is None:
            self._handle = sys.modules["IPython.display"].display(shown, raw=True, display_id=True)
        else:
            self._handle.update(shown, raw=True)
