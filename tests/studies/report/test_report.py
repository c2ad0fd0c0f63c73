"""The reports, read back as a browser would read them."""

import base64
import json
import warnings
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from dask_svecchia import ScaledVecchia, write_report, write_sweep_report
from dask_svecchia.cli import main
from dask_svecchia.errors import EmulatorWarning, InputError, StoreError
from dask_svecchia.studies.report import model
from dask_svecchia.studies.sweep.driver import cross_validate
from dask_svecchia.summary.verdict import overall, verdict_on
from dask_svecchia.surrogate import evidence

PLAIN = {"nu": 3.5, "warping": None, "m_fit": 10, "m_predict": 20, "n_jobs": 1}
INPUTS, OUTPUT = [r"$\cost_$ 温度", '<img src="a">'], "<script>y</script>"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.rows, self.text, self._cell = set(), [], [], "", False
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]
        if tag == "tr":
            self.rows.append([])
        if tag in ("td", "th"):
            self._cell = True
            self.rows[-1].append("")

    def handle_endtag(self, tag):
        self._cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self.text += data
        if self._cell:
            self.rows[-1][-1] += data

    def table(self, *headings):
        """The rows that follow the first whose cells begin so."""
        start = next(
            i for i, row in enumerate(self.rows) if tuple(row[: len(headings)]) == headings
        )
        return self.rows[start + 1 :]

    def drawn(self):
        sources = (each.partition("base64,")[2] for each in self.addresses if "base64," in each)
        pictures = (ElementTree.fromstring(base64.b64decode(each)) for each in sources)
        return {text for picture in pictures for text in picture.itertext()}


def runs(n, seed):
    X = pd.DataFrame(np.random.default_rng(seed).random((n, 2)), columns=INPUTS)
    return X, (np.sin(5 * X.iloc[:, 0]) + X.iloc[:, 1] ** 2).rename(OUTPUT)


def svecchia(*words):
    return CliRunner().invoke(main, [str(word) for word in words])


@pytest.fixture(scope="module")
def fitted():
    return ScaledVecchia(**PLAIN).fit(*runs(200, 0))


@pytest.fixture(scope="module")
def several():
    X, y = runs(100, 0)
    noise = np.random.default_rng(1).standard_normal(100)
    with warnings.catch_warnings(action="ignore"):
        return ScaledVecchia(**PLAIN).fit(X, pd.DataFrame({"flat": 0.1, "y": y, "noise": noise}))


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    X, y = runs(120, 0)
    data = {"<b>whole": (X, y), "broken": (X, y.mask(y.index == 7))}
    with warnings.catch_warnings(action="ignore"):
        return cross_validate(
            data,
            tmp_path_factory.mktemp("sweep"),
            estimator=ScaledVecchia(**PLAIN),
            folds=2,
            grid={"m_predict": [2, 20]},
        )


@pytest.mark.parametrize(
    ("coverage", "n", "headline"),
    [
        (0.90, 100, "Intervals hold"),
        (0.90, 2000, "Intervals too narrow"),
        (0.94, 1_000_000, "Intervals hold"),
        (0.99, 2000, "Intervals too wide"),
        (1.0, 20, "Too few runs to judge the intervals"),
        (0.5, 20, "Intervals too narrow"),
    ],
)
def test_the_verdict_allows_for_chance(coverage, n, headline):
    assert verdict_on(0.1, 1.0, coverage, n).calibration.headline == headline


def test_one_bad_output_is_not_hidden_by_good_ones():
    found = overall(
        [verdict_on(error, 1.0, 0.95, 1000) for error in (0.001, 0.001, 0.5)], "outputs"
    )
    assert found.accuracy == ("poor", "Inaccurate: 1 of 3 outputs", "Very accurate: 2.")


def test_the_page_is_self_contained_and_names_stay_text(fitted, tmp_path):
    with warnings.catch_warnings(action="error"):
        verdict = write_report(fitted, path := tmp_path / "r.html")[OUTPUT]
    page = Page(path)
    assert "script" not in page.tags
    assert len(page.addresses) == 8  # three diagnostics, Sobol indices, and two for each input
    assert all(address.startswith("data:image/svg+xml") for address in page.addresses)
    assert set(INPUTS) <= page.drawn()
    assert f"Emulator of {OUTPUT}" in page.text
    assert page.text.index("Very accurate") < page.text.index("Predicted against actual")
    assert (
        f"{fitted.summary().outputs[OUTPUT]['held_out']['rmse']:.3g}" in verdict.accuracy.evidence
    )


@pytest.mark.filterwarnings("ignore:.*outside the training box")
def test_test_runs_are_judged_and_the_worst_is_found(fitted, tmp_path):
    X, y = runs(300, 1)
    y[17], y[40], X.iloc[5, 0] = y[17] + 3, np.nan, np.nan
    X.iloc[6], y[6] = [1.02, 0.5], np.sin(5.1) + 0.25
    verdict = write_report(fitted, path := tmp_path / "r.html", X=X[INPUTS[::-1]], y=y)[OUTPUT]
    page = Page(path)
    row, actual, _, error, _, first, _ = page.table("Row")[0]
    assert (row, error) == ("17", "3")
    assert [float(actual), float(first)] == pytest.approx([y[17], X.iloc[17, 0]], rel=1e-2)
    assert f"{3 / np.sqrt(298):.3g}" in verdict.accuracy.evidence
    assert "left out: 2." in page.text
    assert "extrapolated" in page.text


def test_training_runs_among_the_test_runs_are_counted(fitted):
    (X, y), (new, truth) = runs(200, 0), runs(30, 1)
    y[0] += 0.01  # a replicate is a new run
    with pytest.warns(EmulatorWarning, match="19 of the 50 test runs are also training runs"):
        (found,) = evidence.tested(
            fitted.as_surrogate(), np.r_[X[:20], new], np.r_[y[:20], truth], None
        )
    assert "also training runs" in found.notes[-1]


def test_too_many_test_runs_are_sampled_from_all_rows(fitted, monkeypatch):
    monkeypatch.setattr(evidence, "MOST_NUMBERS", 600)
    X, y = runs(2000, 1)
    (found,) = evidence.tested(fitted.as_surrogate(), X, y, None)
    assert 150 < len(found.row) < 250
    assert found.row.max() > 1900
    assert found.y.tolist() == y[found.row].tolist()
    assert "of the 2,000 test runs" in found.notes[0]


def test_several_outputs_are_listed_worst_first(several, tmp_path, monkeypatch):
    monkeypatch.setattr(model, "MOST_SECTIONS", 1)
    write_report(several, path := tmp_path / "r.html")
    page = Page(path)
    assert [row[:2] for row in page.table("Output, worst first")[:3]] == [
        ["noise", "Little or no better than the mean"],
        ["y", "Very accurate"],
        ["flat", "Constant"],
    ]
    assert page.text.count("How it was fitted") == 1
    assert "noise: Little or no better than the mean" in page.text


def test_a_constant_output_has_no_plots(several, tmp_path):
    write_report(several, path := tmp_path / "r.html", show="flat")
    assert "The output is constant, at 0.1." in Page(path).text
    assert "img" not in Page(path).tags


@pytest.mark.filterwarnings("ignore:.*outside the training box")
def test_test_runs_can_refute_a_constant(several):
    X, y = runs(80, 1)
    flat, *_ = evidence.tested(
        several.as_surrogate(), X, pd.DataFrame({"flat": 0.2, "y": y, "noise": 0.0}), None
    )
    assert [finding.grade for finding in flat.verdict] == ["poor", "poor"]


def test_only_an_earlier_report_is_replaced(several, tmp_path):
    (path := tmp_path / "r.html").write_text("<p>mine</p>")
    with pytest.raises(StoreError, match="overwrite"):
        write_report(several, path, show="flat")
    assert path.read_text() == "<p>mine</p>"
    write_report(several, path, show="flat", overwrite=True)
    write_report(several, path, show="flat", title="Second")
    assert "Second" in Page(path).text


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("r.pdf", {}, "end it in .html"),
        ("r.html", {"show": ["z"]}, "no output 'z'"),
        ("r.html", {"y": [1.0]}, "without X"),
        ("r.html", {"X": [[0.5, 0.5]], "y": [np.nan]}, "No test run"),
        ("r.html", {"X": [[np.nan, 0.5]], "y": [1.0]}, "No test run"),
    ],
)
def test_a_bad_request_writes_nothing(fitted, tmp_path, name, options, words):
    with pytest.raises(InputError, match=words):
        write_report(fitted, tmp_path / name, **options)
    assert not any(tmp_path.iterdir())


def test_a_sweep_shows_its_failures_its_best_setting_and_its_folds(sweep, tmp_path):
    verdicts = write_sweep_report(sweep, path := tmp_path / "r.html")
    page, name = Page(path), f"<b>whole: {OUTPUT}"
    assert list(verdicts) == [name]
    assert "script" not in page.tags
    assert "4 of 8 fits are not finished" in page.text
    errors = abs(
        sweep.predictions("<b>whole", "m_predict=20").y_mean.values[:, 0] - runs(120, 0)[1]
    )
    best, other = page.table("Output", "Setting, best first")[:2]
    assert [best[0], best[1], other[1]] == [name, "m_predict=20", "m_predict=2"]
    assert float(best[4].replace("−", "-")) == pytest.approx(np.mean(errors**2) ** 0.5, rel=0.01)
    assert [row[2] for row in page.table("Output", "Setting", "Fold")[:4]] == ["0", "1", "0", "1"]
    assert page.table("Row")[0][0] == str(errors.argmax())
    assert {"m_predict=2", "m_predict=20"} <= page.drawn()


def test_the_command_judges_a_saved_model_on_a_file(fitted, tmp_path):
    X, y = runs(100, 2)
    X.assign(**{OUTPUT: y + 1, "extra": 2.0}).to_csv(tmp_path / "new.csv", index=False)
    fitted.save(store := tmp_path / "m.zarr")
    result = svecchia(
        "report", store, tmp_path / "r.html", "--test", tmp_path / "new.csv", "--json"
    )
    assert result.exit_code == 0, result.output
    verdict = json.loads(result.stdout)["outputs"][OUTPUT]
    assert verdict["calibration"]["headline"] == "Intervals too narrow"
    assert verdict["accuracy"]["evidence"].startswith("The RMSE is 1,")
    assert "is an input" in svecchia("report", store, store / "r.html").stderr


def test_the_command_takes_a_sweep(sweep, tmp_path):
    path = tmp_path / "r.html"
    assert "is a sweep" in svecchia("report", sweep.folder, path, "--show", "y").stderr
    result = svecchia("report", sweep.folder, path)
    assert "4 of 8 fits are not finished" in result.stderr
    assert "Scores by fold" in Page(path).text


@pytest.mark.filterwarnings("ignore:.*units failed")
@pytest.mark.parametrize(("value", "words"), [(0.1, "Constant"), (np.nan, "2 of 2 fits are not")])
def test_a_sweep_with_nothing_to_plot(value, words, tmp_path):
    data = {"flat": (runs(30, 0)[0], np.full(30, value))}
    sweep = cross_validate(data, tmp_path / "cv", estimator=ScaledVecchia(**PLAIN), folds=2)
    write_sweep_report(sweep, path := tmp_path / "r.html")
    assert words in Page(path).text
    assert "img" not in Page(path).tags
    assert "Scores by fold" not in Page(path).text
