"""Measure categories, fidelities and varying noise.

Run it as ``python -m benchmarks.parts COMMAND``; every command has a --help.
"""

import warnings
from itertools import product

import click
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import dask_svecchia as sv
from benchmarks.common import count, rmse, show, show_machine, timed
from benchmarks.ensembles import FOLDER, medians
from dask_svecchia.simulators import borehole

CYLINDER = ["r0", "a", "b", "r1", "r2", "w"]


def model(seed=0, **settings):
    return sv.ScaledVecchia(n_jobs=1, random_state=seed, **settings)


def judged(gp, T, truth, **how):
    low, high = gp.predict_interval(T, **how)
    covered = np.mean((low <= truth) & (truth <= high))
    return {"rmse": rmse(gp.predict(T) - truth), "coverage": covered}


@click.group(help=__doc__)
def main():
    warnings.simplefilter("ignore")
    show_machine()


@main.command()
@FOLDER
@count("--seeds", 5, "Each names the materials in another order.")
@click.option("--output", default="v5", show_default=True)
@click.option("--first", default=0, help="The first row of the first material.")
def materials(folder, seeds, output, first):
    """Ten runs of each material in FOLDER/pbx9501; rows from 200 are the test."""
    tables = [pd.read_csv(file) for file in sorted((folder / "pbx9501").glob("*.csv"))]
    rows = []
    for seed in range(seeds):
        names = np.random.default_rng(seed).permutation(len(tables)) if seed else range(len(tables))
        named = [table.assign(number=float(k)) for table, k in zip(tables, names, strict=True)]
        train = pd.concat(t.iloc[first + 10 * k : first + 10 * k + 10] for k, t in enumerate(named))
        test = pd.concat(table.iloc[200:] for table in named)
        for coding, settings in (("a number", {}), ("a category", {"categorical": ["number"]})):
            gp = model(seed, **settings).fit(train[[*CYLINDER, "number"]], train[output])
            rows.append({"material as": coding, **judged(gp, test, test[output].to_numpy())})
    show(pd.DataFrame(rows).groupby("material as").agg(["median", "min", "max"]).T.reset_index())


@main.command()
@count("--levels", 100)
@count("--runs", 100_000)
@count("--seeds", 3)
def many_levels(levels, runs, seeds):
    """The borehole, two of whose inputs are set by the level. The usual fit is told both."""
    rows = []
    for seed in range(seeds):
        generator = np.random.default_rng(seed)
        level, X = generator.integers(levels, size=runs + 4000), borehole.uniform(runs + 4000, seed)
        X[:, [3, 6]] = borehole.uniform(levels, seed + 100)[level][:, [3, 6]]
        y, frame = borehole(X), pd.DataFrame(np.delete(X, [3, 6], axis=1)).rename(columns=str)
        usual = borehole.uniform(runs + 4000, seed)
        cases = {
            "usual": (usual, borehole(usual)),
            "level as a number": (frame.assign(level=level), y),
            "level as a category": (frame.assign(level=[f"rock {k}" for k in level]), y),
        }
        for name, (x, z) in cases.items():
            seconds, gp = timed(lambda x=x, z=z, seed=seed: model(seed).fit(x[:runs], z[:runs]))
            rows.append({"case": name, "fit s": seconds, **judged(gp, x[runs:], z[runs:])})
    medians(rows, "case")


def with_smt(X, y, T):
    from smt.applications import MFK

    found, cheap = MFK(theta0=np.ones(T.shape[1]), print_global=False), X[:, -1] == 0
    found.set_training_values(X[cheap, :-1], y[cheap], name=0)
    found.set_training_values(X[~cheap, :-1], y[~cheap])
    found.train()
    return found.predict_values(T)[:, 0], np.sqrt(abs(found.predict_variances(T)[:, 0]))


def with_gpboost(X, y, T):
    import gpboost

    found = gpboost.GPModel(gp_coords=X, cov_function="ar1_mf_matern_ard", cov_fct_shape=2.5)
    found.fit(y=(y - y.mean()) / y.std(), X=np.ones((len(y), 1)))
    top, ones = np.c_[T, np.ones(len(T))], np.ones((len(T), 1))
    laws = found.predict(gp_coords_pred=top, X_pred=ones, predict_var=True)
    return laws["mu"] * y.std() + y.mean(), np.sqrt(laws["var"]) * y.std()


@main.command()
@FOLDER
@count("--seeds", 3)
@click.option("--peers", is_flag=True, help="Also run SMT's MFK and GPBoost.")
def matter(folder, seeds, peers):
    """Power spectra in FOLDER/matter: 50 cheap runs and 3 good ones, with 49 outputs."""

    def read(name):
        return np.loadtxt(folder / "matter" / f"{name}.txt")

    low, high = read("input_limits").T
    T, truth = (read("test_input") - low) / (high - low), read("test_output")
    parts = [(read(f"train_input_fidelity_{k}") - low) / (high - low) for k in (0, 1)]
    X = np.vstack([np.c_[x, np.full(len(x), k)] for k, x in enumerate(parts)])
    Y = np.vstack([read(f"train_output_fidelity_{k}") for k in (0, 1)])

    def row(name, seconds, found):
        mean, std = found
        relative, covered = abs(10 ** (mean - truth) - 1), abs(mean - truth) < 1.96 * std
        return {
            "method": name,
            "s": seconds,
            "%": 100 * relative.mean(),
            "coverage": covered.mean(),
        }

    rows, top = [], np.c_[T, np.ones(len(T))]
    for seed in range(seeds):
        for name, settings in (("level as an input", {}), ("fidelity", {"fidelity": 5})):
            gp = model(seed, **settings)
            rows.append(row(name, *timed(lambda gp=gp: gp.fit(X, Y).predict(top, True))))
    for name, peer in {"SMT's MFK": with_smt, "GPBoost": with_gpboost}.items() if peers else ():
        with threadpool_limits(1):
            seconds, found = timed(lambda peer=peer: [peer(X, y, T) for y in Y.T])
        rows.append(row(name, seconds, np.transpose(found, (1, 2, 0))))
    medians(rows, "method")


def rough_borehole(X):
    """The cheap version of Xiong, Qian and Wu (2013)."""
    rw, r, tu, hu, tl, hl, length, kw = X.T
    log = np.log(r / rw)
    return 5 * tu * (hu - hl) / log / (1.5 + 2 * length * tu / (log * rw**2 * kw) + tu / tl)


def forrester(X):
    return (6 * X[:, 0] - 2) ** 2 * np.sin(12 * X[:, 0] - 4)


def ripples(X):
    return np.sin(9 * X[:, 0]) * np.cos(7 * X[:, 1] + 4 * X[:, 2]) + np.sin(8 * X[:, 3] * X[:, 0])


def unit(inputs):
    return lambda runs, seed: np.random.default_rng(seed).random((runs, inputs))


PAIRS = {
    "forrester": (unit(1), lambda X: forrester(X) / 2 + 10 * X[:, 0] - 10, forrester),
    "borehole": (borehole.uniform, rough_borehole, borehole),
    "ripples": (unit(4), ripples, lambda X: 1.2 * ripples(X) + X[:, 1] ** 2 + np.sin(2 * X[:, 2])),
}


@main.command()
@click.option("--pair", type=click.Choice(PAIRS), default="ripples", show_default=True)
@count("--cheap", 100_000)
@count("--good", 100)
@count("--seeds", 3)
@click.option("--nested", is_flag=True, help="Make the good runs at inputs of cheap ones.")
def fidelities(pair, cheap, good, seeds, nested):
    """Two versions of a formula."""
    (design, rough, fine), rows = PAIRS[pair], []
    for seed in range(seeds):
        low, T = design(cheap, seed), design(2000, seed + 200)
        high = low[:good] if nested else design(good, seed + 100)
        X = np.vstack([np.c_[low, np.zeros(cheap)], np.c_[high, np.ones(good)]])
        y, top = np.r_[rough(low), fine(high)], np.c_[T, np.ones(len(T))]
        cases = {
            "good runs alone": (model(seed), slice(cheap, None)),
            "level as an input": (model(seed), slice(None)),
            "fidelity": (model(seed, fidelity=-1), slice(None)),
        }
        for name, (gp, used) in cases.items():
            seconds, _ = timed(lambda gp=gp, X=X[used], y=y[used]: gp.fit(X, y))
            rows.append({"case": name, "fit s": seconds, **judged(gp, top, fine(T))})
    medians(rows, "case")


NOISES = {
    "slope": lambda X: 0.01 + 0.19 * X[:, 0],
    "exponential": lambda X: 0.01 * 20 ** X[:, 2],
    "bump": lambda X: 0.01 + 0.19 * np.exp(-12 * np.square(X[:, :2] - 0.45).sum(axis=1)),
    "even": lambda X: np.full(len(X), 0.1),
}


def response(X):
    return np.sin(5 * X[:, 0]) * np.cos(3 * X[:, 1]) + X[:, 1]


@main.command()
@click.option("--runs", "sizes", type=int, multiple=True, default=(3000,), show_default=True)
@click.option("--replicates", type=int, multiple=True, default=(1, 10), show_default=True)
@count("--seeds", 5)
def noise(sizes, replicates, seeds):
    """Three inputs, with noise that varies 20-fold. The third has no effect on the mean."""
    rows = []
    for runs, each, (name, law), seed in product(sizes, replicates, NOISES.items(), range(seeds)):
        generator = np.random.default_rng(seed)
        X, T = np.repeat(generator.random((runs // each, 3)), each, 0), generator.random((2000, 3))
        y, new = (response(x) + law(x) * generator.standard_normal(len(x)) for x in (X, T))
        gp = model(seed).fit(X, y)
        errors, mean = (
            abs(gp.predict_noise(T) / law(T) - 1),
            judged(gp, T, response(T), noise=False),
        )
        rows.append(
            {"runs": runs, "replicates": each, "noise": name, "mean error": errors.mean()}
            | {"within 20%": np.mean(errors < 0.2), "runs covered": judged(gp, T, new)["coverage"]}
            | {"means covered": mean["coverage"], "rmse": mean["rmse"]}
        )
    medians(rows, "runs", "replicates", "noise")


@main.command()
@FOLDER
@count("--seeds", 5)
def ato(folder, seeds):
    """The assemble-to-order simulator in FOLDER, by the score of hetGP's vignette."""
    train, test = (pd.read_csv(folder / f"ato_{part}.csv.gz") for part in ("train", "test"))
    rows = []
    for seed in range(seeds):
        gp = model(seed).fit(train.drop(columns="profit"), train.profit)
        mean, std = gp.predict(test, True)
        score = np.mean(-(((test.profit - mean) / std) ** 2) - 2 * np.log(std))
        varies = bool(gp.summary().outputs["profit"]["noise_varies"])
        rows.append({"score": score, **judged(gp, test, test.profit), "noise varies": varies})
    show(rows)


@main.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False))
def pictures(folder):
    """Draw the manual's pictures of these parts in FOLDER."""
    from matplotlib.figure import Figure

    def draw(name, paint):
        figure = Figure((6.4, 3.0), layout="constrained")
        paint(axis := figure.add_subplot())
        axis.legend(frameon=False, fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
        figure.savefig(f"{folder}/{name}.png", dpi=100)

    def band(axis, gp, queries, label, colour, **how):
        axis.fill_between(t, *gp.predict_interval(queries, **how), color=colour, alpha=0.2, lw=0)
        axis.plot(t, gp.predict(queries), color=colour, label=label)

    t, generator = np.linspace(0, 1, 200), np.random.default_rng(0)

    def categories(axis):
        density, sizes = {"foam": 0.0, "zinc": 0.6, "tin": 0.7, "gold": 1.0}, [8, 8, 2, 8]
        X = pd.DataFrame({"t": generator.random(sum(sizes)), "metal": np.repeat([*density], sizes)})
        gp = model().fit(X, y := np.sin(5 * X.t + 1.5 * X.metal.map(density)))
        for k, name in enumerate(density):
            label = f"{name}, {sizes[k]} runs"
            band(axis, gp, pd.DataFrame({"t": t, "metal": name}), label, f"C{k}")
            axis.plot(X.t[X.metal == name], y[X.metal == name], "o", color=f"C{k}")
        axis.set(xlabel="input", ylabel="output")

    def two_levels(axis):
        (_, rough, fine), good = PAIRS["forrester"], np.array([[0.05], [0.4], [0.6], [0.95]])
        cheap = np.linspace(0, 1, 14)[:, None]
        X = np.vstack([np.c_[cheap, 0 * cheap], np.c_[good, 1 + 0 * good]])
        gp = model(fidelity=1).fit(X, np.r_[rough(cheap), fine(good)])
        band(axis, gp, t[:, None], "emulator", "C0")
        axis.plot(t, fine(t[:, None]), "k:", label="truth")
        axis.plot(cheap, rough(cheap), "x", color="grey", label="cheap runs")
        axis.plot(good, fine(good), "o", color="C3", label="good runs")
        axis.set(xlabel="input", ylabel="output")

    def scatter(axis):
        X = generator.random((400, 1))
        y = np.sin(6 * X[:, 0]) + 0.02 * 20 ** X[:, 0] * generator.standard_normal(400)
        axis.plot(X, y, ".", color="grey", markersize=3, label="runs")
        band(axis, gp := model().fit(X, y), t[:, None], "a new run", "C0")
        band(axis, gp, t[:, None], "the mean response", "C3", noise=False)
        axis.set(xlabel="input", ylabel="output")

    for name, paint in {
        "categories": categories,
        "fidelities": two_levels,
        "noise": scatter,
    }.items():
        draw(name, paint)


if __name__ == "__main__":
    main()
