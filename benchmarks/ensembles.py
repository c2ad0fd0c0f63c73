"""Measure studies of whole numbers and fractions, failed runs, and fields from the shell.

Run it as ``python -m benchmarks.ensembles COMMAND``; every command has a --help.
"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import click
import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, roc_auc_score
from threadpoolctl import threadpool_limits

import dask_svecchia as sv
from benchmarks.common import count, show, show_machine
from dask_svecchia.estimators.classifier import VecchiaClassifier

FOLDER = click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))


def medians(rows, *keys):
    """Over the seeds."""
    table = pd.DataFrame(rows)
    table = table.groupby(list(keys), sort=False).median().reset_index()
    show(table.to_dict("records"))


@click.group(help=__doc__)
def main():
    warnings.simplefilter("ignore", sv.EmulatorWarning)


@main.command()
@count("--seeds", 5)
def kinds(seeds):
    """A rotor with a flag and a count, and an alloy of four fractions: inferred, and not."""
    rows, parts = [], np.array([4 / 12, 0.49 / 4, 0.09 * 2])
    for seed in range(seeds):
        generator = np.random.default_rng(seed)
        X = pd.DataFrame({"speed": generator.random(200), "flap": generator.integers(0, 2, 200)})
        X["blades"] = generator.integers(2, 7, 200)
        rotor = sv.ScaledVecchia(n_jobs=1).fit(X, 2 * X.speed + 0.7 * X.flap + 0.3 * X.blades)
        mix = generator.dirichlet(np.ones(4), 200)
        alloy = sv.ScaledVecchia(n_jobs=1).fit(mix, np.sin(3 * mix[:, 0]) + mix[:, 1] * mix[:, 2])
        for label, request in (("inferred", {}), ("real", {"kinds": "real"})):
            request = {**request, "random_state": seed}
            steps, blends = (
                pd.concat([sv.next_runs(m, 20, **request), sv.suggest_runs(m, 4, **request)])
                for m in (rotor, alloy)
            )
            rows.append(
                {
                    "kinds": label,
                    "share_whole": (steps[["flap", "blades"]] % 1 == 0).all(axis=1).mean(),
                    "worst_sum_error": abs(blends.sum(axis=1) - 1).max(),
                    "flag_total": sv.sobol_indices(rotor, **request).total[1],
                    "true_flag_total": parts[1] / parts.sum(),
                }
            )
    medians(rows, "kinds")


@main.command("pop-failures")
@FOLDER
@count("--seeds", 3)
def pop_failures(folder, seeds):
    """Crashes in FOLDER/pop_failures.dat: studies 1 and 2 predict study 3."""
    table = np.loadtxt(folder / "pop_failures.dat")
    X, crashed, known = table[:, 2:20], table[:, 20] == 0, table[:, 0] < 3
    # The file has no output but the crashes, so a made-up one stands for the runs that ended.
    y, rows = np.where(crashed, np.nan, np.sin(X[:, :3].sum(axis=1)))[known], []
    for seed in range(seeds):
        classifier = VecchiaClassifier(n_jobs=1, random_state=seed).fit(X[known], crashed[known])
        emulator = sv.ScaledVecchia(n_jobs=1, drop_failed=True, warping=None, random_state=seed)
        linear = LogisticRegression(C=1e4, max_iter=5000).fit(X[known], crashed[known])
        for method, chances in {
            "VecchiaClassifier": classifier.predict_proba(X[~known])[:, 1],
            "predict_failure": emulator.fit(X[known], y).predict_failure(X[~known]),
            "logistic regression": linear.predict_proba(X[~known])[:, 1],
        }.items():
            auc, loss = (score(crashed[~known], chances) for score in (roc_auc_score, log_loss))
            rows.append({"method": method, "auc": auc, "log_loss": loss})
    medians(rows, "method")


def margin(x):
    """Positive beyond a curved boundary. Any inputs past the third are idle."""
    return ((x[:, :2] - 0.3) ** 2).sum(axis=1) + 0.1 * np.sin(6 * x[:, 2]) - 0.25


CHANCES = {"sharp": lambda x: 1.0 * (margin(x) > 0), "soft": lambda x: expit(15 * margin(x))}


def ours(X, labels, T, seed):
    return VecchiaClassifier(n_jobs=1, random_state=seed).fit(X, labels).predict_proba(T)[:, 1]


def gpboost(X, labels, T, sample):
    """Vecchia–Laplace with its default neighbours, estimated on a `sample` and given every run.

    It simulates its predictive variances 20 times. With its default number it is far slower.
    """
    from gpboost import GPModel

    def model(rows):
        made = GPModel(
            gp_coords=X[rows],
            cov_function="matern_ard",
            cov_fct_shape=2.5,
            likelihood="bernoulli_probit",
            gp_approx="vecchia",
            num_parallel_threads=1,
        )
        made.set_optim_params({"cg_preconditioner_type": "fitc"})
        made.set_prediction_data(nsim_var_pred=20)
        return made

    fitted = model(slice(sample)).fit(1.0 * labels[:sample])
    found = np.asarray(fitted.get_cov_pars(), float).ravel()
    return model(slice(None)).predict(y=1.0 * labels, gp_coords_pred=T, cov_pars=found)["mu"]


@main.command()
@count("--runs", 100_000)
@count("--tests", 20_000)
@count("--seeds", 3)
@count("--peer-seeds", 1, "GPBoost takes minutes for each.")
@count("--peer-sample", 2000, "The runs from which GPBoost estimates its parameters.")
@click.option("--only", type=click.Choice(list(CHANCES)), multiple=True)
@click.option(
    "--gpboost", "with_gpboost", is_flag=True, help="Run GPBoost too, on the first seeds."
)
def boundary(runs, tests, seeds, peer_seeds, peer_sample, only, with_gpboost):
    """A curved boundary in four inputs, sharp or soft, on one thread."""
    show_machine()
    ours(*(lambda x: (x, margin(x) > 0, x))(np.random.default_rng(0).random((500, 4))), 0)
    for name in only or CHANCES:
        rows = []
        for seed in range(seeds):
            generator = np.random.default_rng(seed)
            x = generator.random((runs + tests, 4))
            truth = CHANCES[name](x)
            labels, tested = np.split(generator.random(len(x)) < truth, [runs])
            methods = {"dask-svecchia": (ours, seed)}
            if with_gpboost and seed < peer_seeds:
                methods["GPBoost"] = gpboost, peer_sample
            for package, (method, option) in methods.items():
                start = time.perf_counter(), time.process_time()
                try:
                    with threadpool_limits(1):
                        chances = method(x[:runs], labels, x[runs:], option)
                except Exception as error:  # GPBoost's own, which should not lose the other rows
                    click.echo(f"{package} failed on the {name} boundary: {error}")
                    continue
                rows.append(
                    {
                        "boundary": name,
                        "package": package,
                        "seed": seed,
                        "log_loss": log_loss(tested, chances),
                        "least_possible": log_loss(tested, truth[runs:]),
                        "seconds": time.perf_counter() - start[0],
                        "cpu_seconds": time.process_time() - start[1],
                    }
                )
        show(rows)


@main.command()
@count("--seeds", 5)
def avoid(seeds):
    """The share of proposed runs that fail, beyond the sharp boundary, after 200 random runs."""
    rows = []
    for seed in range(seeds):
        X = np.random.default_rng(seed).random((200, 4))
        y = np.where(margin(X) > 0, np.nan, np.sin(3 * X[:, 3]) - X[:, 0] - X[:, 1])
        model = sv.ScaledVecchia(n_jobs=1, drop_failed=True).fit(X, y)
        for risk in (0.25, 1):
            design, best = (
                study(model, size, risk=risk, random_state=seed).to_numpy()
                for study, size in ((sv.next_runs, 100), (sv.suggest_runs, 10))
            )
            shares = (np.mean(margin(x) > 0) for x in (X, design, best))
            rows.append(
                {"risk": risk, **dict(zip(("random", "design", "suggest"), shares, strict=True))}
            )
    medians(rows, "risk")


@main.command("shell-fields")
@FOLDER
def shell_fields(folder):
    """The flyer plate and the cheap matter spectra in FOLDER, by commands alone."""
    folder, rows = folder.resolve(), []
    cases = {
        "al5083": ("Al.trial5.design.txt", "features_cdf104S.csv", "--standardize"),
        "matter": ("train_input_fidelity_0.txt", "train_output_fidelity_0.txt"),
    }
    for name, (design, fields, *flags) in cases.items():
        design, given = folder / name / design, ["--fields", folder / name / fields, *flags]
        with tempfile.TemporaryDirectory() as scratch:

            def run(*words, scratch=scratch):
                line = [sys.executable, "-m", "dask_svecchia", *words, "--json", "--n-jobs", "1"]
                done = subprocess.run(line, cwd=scratch, capture_output=True, check=True)
                return json.loads(done.stdout)

            fit = run("fit", design, "m.zarr", *given)["fields"]
            run("predict", "m.zarr", design, "predicted.csv")
            run("report", "m.zarr", "report.html")
            indices = run("sensitivity", "m.zarr", "indices.csv", "--samples", "2048")["indices"]
            (folds,) = run("cv", design, "--out", "cv", "--folds", "5", *given)["summary"]
        rows.append(
            {
                "data": name,
                "components": fit["components"],
                "spread": fit["held_out"]["spread"],
                "held_out_rmse": fit["held_out"]["rmse"],
                "cv_rmse": folds["rmse"],
                "cv_coverage": folds["coverage"],
                "strongest_input": max(indices, key=lambda row: row["total"])["input"],
            }
        )
    show(rows)


@main.command()
@FOLDER
def pictures(folder):
    """Draw the manual's pictures of these studies in FOLDER."""
    from matplotlib.figure import Figure

    def axes(name, columns):
        figures[name] = Figure((3.4 * columns, 3), layout="constrained")
        return figures[name].subplots(1, columns)

    def dots(ax, runs, x, y, **style):
        ax.scatter(runs[x], runs[y], **{"s": 12, "color": "#8d959e", **style})
        ax.set(xlabel=x, ylabel=y)

    figures, new = {}, {"color": "#1f6699", "s": 26, "label": "proposed"}
    X = sv.latin_hypercube(
        {"blades": (2, 6), "speed": (0, 1)}, 40, kinds={"blades": "whole", "a+b+c": 1}
    )
    model = sv.ScaledVecchia().fit(X, np.sin(4 * X.speed + X.blades) + np.sin(5 * X.a) * X.b)
    for ax, names in zip(axes("kinds", 2), (("speed", "blades"), ("a", "b")), strict=True):
        dots(ax, X, *names, label="made")
        dots(ax, sv.next_runs(model, 15), *names, **new)
    ax.plot([0, 1], [1, 0], color="#555d66", linewidth=0.7, label="c = 0")
    ax.legend(frameon=False)

    square, ticks = {"step": (0, 1), "speed": (0, 1)}, np.linspace(0, 1, 101)
    X = sv.latin_hypercube(square, 60)
    y = np.sin(3 * X.step + 2 * X.speed).where(X.step * X.speed < 0.35)
    model, (left, right) = sv.ScaledVecchia(drop_failed=True).fit(X, y), axes("failures", 2)
    chances = model.predict_failure(np.dstack(np.meshgrid(ticks, ticks)).reshape(-1, 2))
    shade = right.pcolormesh(ticks, ticks, chances.reshape(101, 101), cmap="Reds", vmin=0, vmax=1)
    right.figure.colorbar(shade, label="Chance of failure")
    dots(left, X[y.notna()], *square)
    dots(left, X[y.isna()], *square, color="#b8322a", marker="x", s=22)
    dots(right, sv.next_runs(model, 25, bounds=square), *square, **new)
    left.set_title("Runs, with crosses for failures")
    right.set_title("The next design")

    def plume(runs):
        east, north = np.meshgrid(np.linspace(0, 3, 45), np.linspace(-1, 1, 30))
        wind, width = runs.to_numpy().T[:, :, None, None]
        return np.exp(-((east - 3 * wind) ** 2) - north**2 / (0.1 + width))

    X, T = (
        sv.latin_hypercube({"wind": (0, 1), "width": (0, 1)}, n, random_state=1) for n in (40, 1)
    )
    found = sv.FieldEmulator().fit(X, plume(X)).predict(T).isel(run=0)
    maps = {"Predicted": found.y_mean, "Size of its error": abs(found.y_mean - plume(T)[0])}
    for ax, (title, field) in zip(
        axes("fields", 3), (maps | {"Its error bar": found.y_std}).items(), strict=True
    ):
        ax.figure.colorbar(ax.pcolormesh(field, vmin=0))
        ax.set(title=title, xticks=[], yticks=[])
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=90)


if __name__ == "__main__":
    main()
