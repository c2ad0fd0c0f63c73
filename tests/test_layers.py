"""The package keeps the shape that docs/architecture.md describes."""

import ast
import re
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "dask_svecchia"
ORDER = [
    *("version", "arrays", "errors", "arguments", "notebook", "progress", "display", "limits"),
    *("kernels", "execution", "storage", "geometry", "simulators", "placement"),
    *("model", "likelihood", "predict", "fit", "classify", "summary", "surrogate"),
    *("fields", "studies.scores", "studies.sampling", "studies.domain", "studies.probing"),
    *("studies.responses", "studies.spacing", "studies.sensitivity", "studies.spread"),
    *("distilled", "exports"),
    *("estimators", "studies.resuming", "studies.choosing", "studies.sweep", "studies.batch"),
    *("studies.calibration", "studies.report", "studies.campaign", "studies"),
    *("cli", "__main__", "__init__"),
]
APART = {("predict", "likelihood")}
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_bytes())
    for path in PACKAGE.rglob("*.py")
}
USERS = {name: tree for name, tree in TREES.items() if name.startswith(("studies", "cli"))}
KINDS = {"ScaledVecchia", "Emulator", "FieldEmulator", "VecchiaClassifier", "FieldSurrogate"}
INSIDES = {"fits", "fits_", "model_", "basis_", "basis", "record", "terms", "solver", "observation"}
OF_OTHER_LIBRARIES = {"_replace", "_asdict", "_fields", "_make", "_exit"}


def nodes(tree, *kinds):
    return [node for node in ast.walk(tree) if isinstance(node, kinds)]


def layer(names):
    """A name that is in no layer is one of the package's own `__init__`."""
    return next((n for n in (".".join(names[:2]), *names[:1]) if n in ORDER), "__init__")


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                yield ".".join(filter(None, [getattr(node, "module", None), alias.name])).split(".")


def test_imports_point_downward_and_take_no_private_name():
    wrong = []
    for path in PACKAGE.rglob("*.py"):
        own = layer(path.relative_to(PACKAGE).with_suffix("").parts)
        for top, *names in imported(path):
            if top == "dask_svecchia" and (
                ORDER.index(layer(names)) > ORDER.index(own)
                or (own, layer(names)) in APART
                or re.match("_[^_]", names[-1])
            ):
                wrong.append(f"{path.relative_to(PACKAGE)} imports {'.'.join(names)}")
    assert not wrong


def test_no_modules_import_each_other():
    """Imports inside functions, and those for annotations alone, count too."""
    modules = {name.removesuffix(".__init__"): name for name in TREES}
    graph = {name: set() for name in modules}
    for name, file in modules.items():
        for top, *names in imported(PACKAGE / f"{file.replace('.', '/')}.py"):
            found = (".".join(names[:n]) for n in range(len(names), 0, -1))
            if top == "dask_svecchia":
                graph[name] |= {next((each for each in found if each in modules), name)} - {name}
    assert len([*TopologicalSorter(graph).static_order()]) == len(modules)


def test_a_private_attribute_is_read_only_by_its_own_object_or_module():
    wrong = []
    for name, tree in TREES.items():
        if name.startswith("kernels"):  # see docs/architecture.md on numba's internals
            continue
        own = {node.name for node in nodes(tree, ast.FunctionDef)}
        own |= {node.attr for node in nodes(tree, ast.Attribute) if isinstance(node.ctx, ast.Store)}
        wrong += [
            f"{name}: {ast.unparse(node)}"
            for node in nodes(tree, ast.Attribute)
            if re.match("_[^_]", node.attr)
            and node.attr not in own | OF_OTHER_LIBRARIES
            and ast.unparse(node.value) not in ("self", "cls", "super()")
        ]
    assert not wrong


def test_studies_and_commands_know_a_model_by_its_surrogate_alone():
    wrong = []
    for name, tree in USERS.items():
        if not name.startswith("studies.sweep"):  # which fits the processes of its folds itself
            insides = (node for node in nodes(tree, ast.Attribute) if node.attr in INSIDES)
            wrong += [
                f"{name}: {ast.unparse(node)}"
                for node in insides
                if "sweep" not in ast.unparse(node)
            ]
        for call in nodes(tree, ast.Call):
            words = set(re.findall(r"\w+", " ".join(map(ast.unparse, call.args[1:]))))
            asks = ast.unparse(call.func) in ("isinstance", "hasattr", "getattr")
            wrong += [f"{name}: {ast.unparse(call)}"] * bool(asks and words & (KINDS | INSIDES))
    assert not wrong


def test_no_class_name_is_defined_twice():
    classes = (node for tree in TREES.values() for node in nodes(tree, ast.ClassDef))
    counts = Counter(node.name.lstrip("_") for node in classes)
    assert not [name for name, count in counts.items() if count > 1]


def test_modules_are_imported_by_their_own_path():
    """`from dask_svecchia import progress` would go through the package's `__init__`."""
    sources = {path: path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}
    top = re.compile(r"^ *(from dask_svecchia import|import dask_svecchia\b)", re.MULTILINE)
    assert not [path for path, text in sources.items() if top.search(text)]


def test_the_pipelines_use_the_public_interface():
    public = {"dask_svecchia.__version__"}
    for name in ("", ".simulators", ".studies.scores", ".studies.plots"):
        module = import_module(f"dask_svecchia{name}")
        public |= {module.__name__, *(f"{module.__name__}.{each}" for each in module.__all__)}
    used = {
        ".".join(n) for path in PACKAGE.parent.glob("pipelines/**/*.py") for n in imported(path)
    }
    assert not {name for name in used if name.startswith("dask_svecchia")} - public


def test_kernels_know_only_arrays_and_numbers():
    tops = {name[0] for path in PACKAGE.glob("kernels/*.py") for name in imported(path)}
    assert "numba" in tops
    assert not tops & {"dask", "distributed", "xarray", "zarr", "pandas", "sklearn"}


def test_the_shell_predicts_without_scikit_learn(tmp_path):
    """Importing it would take a third of the wait for a few rows."""
    data = Path(__file__).parent / "data"
    files = [data / "model-v1.zarr", data / "model-v1-predictions.csv", tmp_path / "out.csv"]
    command = [sys.executable, "-X", "importtime", "-m", "dask_svecchia", "predict", *files]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "numba" in imports
    assert "sklearn" not in imports
    assert "pandas" not in imports


def test_the_shell_fits_without_scikit_learn(tmp_path):
    rows = (f"{i / 30},{i * 7 % 30 / 30},{i**2 / 900}" for i in range(30))
    (tmp_path / "runs.csv").write_text("\n".join(["a,b,y", *rows]))
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "dask_svecchia",
        "fit",
        "runs.csv",
        "m.zarr",
    ]
    imports = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, check=True
    ).stderr
    assert "numba" in imports
    assert "sklearn" not in imports
