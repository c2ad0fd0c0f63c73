"""What openpyxl does not tell of a sheet that it streams: its formulas and its merged cells."""

import posixpath
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from xml.etree import ElementTree
from xml.parsers import expat

from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

_TRUE = ("1", "true")


@dataclass
class Markup:
    """Rows and columns count from 0."""

    stale: bool  # the workbook says that the values saved with its formulas are not to be trusted
    formulas: list[tuple[int, int, bool]] = field(default_factory=list)  # row, column; gave text
    merged: list[tuple[range, int]] = field(default_factory=list)  # rows, and the first column


def markup_of(archive: zipfile.ZipFile, sheet: str) -> Markup:
    """Of the sheet with this name, in an .xlsx workbook."""
    path = next(name for name in archive.namelist() if name.endswith("xl/workbook.xml"))
    book = ElementTree.fromstring(archive.read(path))
    # openpyxl reports the first of these as set even where the file does not have it.
    asked = next((each.attrib for each in book.iterfind("{*}calcPr")), {})
    markup = Markup(asked.get("fullCalcOnLoad") in _TRUE or asked.get("calcOnSave") == "0")
    row, column, text, ended = -1, -1, False, False

    def start(tag: str, attributes: Mapping[str, str]) -> None:
        nonlocal row, column, text
        tag = tag.rpartition(":")[2]
        if tag == "c":
            column, text = column + 1, attributes.get("t") == "str"
            if "r" in attributes:
                column = coordinate_to_tuple(attributes["r"])[1] - 1
        elif tag == "row":
            row, column = int(float(attributes.get("r", row + 2))) - 1, -1
        elif tag == "f" and not ended:
            markup.formulas.append((row, column, text))
        elif tag == "mergeCell":
            left, top, _, bottom = range_boundaries(attributes["ref"])
            if left and top and bottom:
                markup.merged.append((range(top - 1, bottom), left - 1))

    def end(tag: str) -> None:
        nonlocal ended
        ended |= tag.endswith("sheetData")  # rules of formatting have formulas too

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = start, end
    with archive.open(_member(archive, path, book, sheet)) as stream:
        parser.ParseFile(stream)
    return markup


def _member(archive: zipfile.ZipFile, path: str, book: ElementTree.Element, sheet: str) -> str:
    entry = next(each for each in book.iterfind("{*}sheets/{*}sheet") if each.get("name") == sheet)
    key = next(value for name, value in entry.items() if name.endswith("}id"))
    folder = posixpath.dirname(path)
    links = ElementTree.fromstring(archive.read(f"{folder}/_rels/workbook.xml.rels"))
    target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
    return posixpath.normpath(posixpath.join(folder, target)).lstrip("/")
