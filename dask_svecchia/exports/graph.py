"""A copy as an ONNX graph of doubles. See `Tables` for the arithmetic.

Runtimes have few operators for doubles, so the hyperbolic functions are spelled out.
"""

import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from dask_svecchia.exports.contents import ExportContents
from dask_svecchia.kernels.copies import DEPTH, FARTHEST, OUTSIDE, PARTS, UNKNOWN, Tables
from dask_svecchia.kernels.products import SOFTNESS
from dask_svecchia.version import __version__

_OPSET, _FORMAT = 17, 8
_DOUBLE = onnx.TensorProto.DOUBLE


@dataclass
class _Builder:
    """Each method adds nodes, and gives the name of their result."""

    nodes: list[Any] = field(default_factory=list)
    constants: dict[tuple[Any, ...], Any] = field(default_factory=dict)

    def __call__(self, operator: str, *operands: Any, name: str = "", **attributes: Any) -> str:
        names = [each if isinstance(each, str) else self._constant(each) for each in operands]
        name = name or f"v{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, names, [name], **attributes))
        return name

    def _constant(self, value: Any) -> str:
        array = np.asarray(value)
        key = array.dtype.str, array.shape, array.tobytes()
        if key not in self.constants:
            self.constants[key] = numpy_helper.from_array(array, f"c{len(self.constants)}")
        return str(self.constants[key].name)

    def within(self, value: str, low: Any, high: Any) -> str:
        return self("Min", self("Max", value, low), high)

    def line(self, value: str, slope: Any, offset: Any) -> str:
        return self("Add", self("Mul", value, slope), offset)

    def square(self, value: str) -> str:
        return self("Mul", value, value)

    def flag(self, truth: str) -> str:
        return self("Cast", truth, to=_DOUBLE)

    def total(self, value: str) -> str:
        """Of each row."""
        return self("ReduceSum", value, np.array([1], np.int64))

    def columns(self, value: str, which: Any) -> str:
        return self("Gather", value, np.array(which, np.int64), axis=1)

    def asinh(self, value: str) -> str:
        size = self("Min", self("Abs", value), FARTHEST)
        root = self("Sqrt", self("Add", self.square(size), 1.0))
        return self("Mul", self("Sign", value), self("Log", self("Add", size, root)))


def onnx_graph(contents: ExportContents, mark: str) -> bytes:
    """It takes `x`, and gives `mean`, `std`, `outside` and any `failure`."""
    add, tables, count = _Builder(), contents.laws.tables, contents.processes
    finite = add("Less", add("Abs", "x"), np.inf)
    x = add("Where", finite, "x", tables.box[:, 0])
    unknown, excess, beyond = _place(add, tables, x, finite)
    laws = [_law(add, tables, p, x, excess) for p in range(len(tables.links))]
    mean, variance = (add("Concat", *each, axis=1) for each in zip(*laws[:count], strict=True))
    if contents.field:
        outputs, masked = contents.model.outputs, np.isnan(contents.model.outputs.offsets)
        loadings, offsets = np.nan_to_num(outputs.loadings.T), np.nan_to_num(outputs.offsets)
        mean = add.within(
            add("Add", add("MatMul", mean, loadings), offsets), *contents.field.bounds
        )
        variance = add("MatMul", variance, add("Mul", loadings, loadings))
        variance = add("Add", variance, np.nan_to_num(outputs.truncation))
        mean, variance = (add("Where", masked, np.nan, each) for each in (mean, variance))
    add("Where", unknown, np.nan, mean, name="mean")
    add("Where", unknown, np.nan, add("Sqrt", variance), name="std")
    flat = np.array([1], np.int64)
    add("Squeeze", add("Where", unknown, float(UNKNOWN), beyond), flat, name="outside")
    shapes: dict[str, list[Any]] = {key: ["n", len(contents.outputs)] for key in ("mean", "std")}
    shapes["outside"] = ["n"]
    if contents.fails:
        add("Squeeze", add("Where", unknown, np.nan, laws[count][0]), flat, name="failure")
        shapes["failure"] = ["n"]
    given = helper.make_tensor_value_info("x", _DOUBLE, ["n", len(contents.inputs)])
    found = [helper.make_tensor_value_info(key, _DOUBLE, shape) for key, shape in shapes.items()]
    graph = helper.make_graph(add.nodes, contents.name, [given], found, [*add.constants.values()])
    versions = {"opset_imports": [helper.make_opsetid("", _OPSET)], "ir_version": _FORMAT}
    model = helper.make_model(graph, producer_name=mark, producer_version=__version__, **versions)
    levels = {contents.inputs[i]: own for i, own in contents.levels.items()}
    words = {"inputs": contents.inputs, "outputs": contents.outputs, "levels": levels}
    helper.set_model_props(model, {key: json.dumps(value) for key, value in words.items()})
    return bytes(model.SerializeToString())


def _place(add: _Builder, tables: Tables, x: str, finite: str) -> tuple[str, str, str]:
    """Which points are unknown, their squared distance from the box, and a flag if it is any."""
    low, high, centres, rates, gains = tables.box.T
    faults = add.total(add.flag(add("Not", finite)))
    for i, (start, count) in enumerate(tables.spans.tolist()):
        if count:
            equal = add("Equal", add.columns(x, [i]), tables.levels[start : start + count])
            faults = add("Add", faults, add("Sub", 1.0, add.total(add.flag(equal))))
    edge = add.within(x, low, high)
    ends = (add.asinh(add("Mul", add("Sub", each, centres), rates)) for each in (x, edge))
    excess = add.total(add.square(add("Mul", add("Sub", *ends), gains)))
    beyond = add("Greater", add.total(add.flag(add("Not", add("Equal", x, edge)))), 0.0)
    return add("Greater", faults, 0.0), excess, add("Where", beyond, float(OUTSIDE), 0.0)


def _law(add: _Builder, tables: Tables, p: int, x: str, excess: str) -> tuple[str, str]:
    """The (n, 1) mean and variance of a process."""
    centre, scale, floor, ceiling, reach, chance = tables.links[p]
    t, own, noise = (_network(add, tables, PARTS * p + k, x) for k in range(PARTS))
    up, down = add("Exp", t), add("Exp", add("Neg", t))
    sinh, cosh = (add("Mul", add(each, up, down), 0.5) for each in ("Sub", "Add"))
    mean = add.line(add("Div", sinh, cosh) if chance else sinh, scale, centre)
    variance = add("Mul", add.square(cosh), add("Add", add("Exp", own), add("Exp", noise)))
    variance = add("Add", variance, add.square(add("Mul", excess, reach)))
    return add.within(mean, floor, ceiling), add("Mul", variance, scale**2)


def _network(add: _Builder, tables: Tables, k: int, x: str) -> str:
    first, count, width, start = tables.shapes[k].tolist()
    offset, size, least, most = tables.ends[k]
    if not width:
        return add.line(add.columns(x, [0]), 0.0, offset)
    centres, rates, low, high, middles, gains = tables.features[first : first + count].T
    seen = add.within(add.columns(x, tables.columns[first : first + count]), low, high)
    gaps = add("Sub", seen, centres)
    units = add.asinh(add("Mul", gaps, rates))
    if not rates.all():
        units = add("Where", rates == 0, add.flag(add("Equal", gaps, 0.0)), units)
    units, rows = add("Mul", add("Sub", units, middles), gains), count + 1
    for layer in range(DEPTH + 1):
        columns = width if layer < DEPTH else 1
        matrix = tables.weights[start : start + rows * columns].reshape(rows, columns)
        matrix = matrix[:, : max(columns - 1, 1)]  # the unit that is held at 1 becomes a bias
        weights, bias = (add("Cast", each, to=_DOUBLE) for each in (matrix[:-1], matrix[-1]))
        units = add("Add", add("MatMul", units, weights), bias)
        if layer < DEPTH:
            root = add("Sqrt", add("Add", add.square(units), float(SOFTNESS)))
            units = add("Mul", units, add.line(add("Div", units, root), 0.5, 0.5))
        start, rows = start + rows * columns, width
    return add.within(add.line(units, size, offset), least, most)
