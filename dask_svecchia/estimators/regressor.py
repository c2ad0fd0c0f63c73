"""The estimator, as scikit-learn knows one."""

from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin

from dask_svecchia.estimators.emulator import Emulator
from dask_svecchia.notebook import Displayed


class ScaledVecchia(Displayed, MultiOutputMixin, RegressorMixin, BaseEstimator, Emulator):
    """The scaled Vecchia Gaussian process of Katzfuss, Guinness and Lawrence (2022).

    The covariance is variance × (M(r) + nugget × [same run]), with r = |(x − x′) / ranges| and
    M(r) = 2^(1−ν) r^ν K_ν(r) / Γ(ν). Each run is conditioned on its nearest neighbours in that
    scaled space. Each output gets a process, and like ones share a covariance. The paper's
    settings are ``nu=3.5, nugget=0, warping=None, calibration="global"``.

    Parameters
    ----------
    nu : float, "estimate" or "auto"
        Smoothness; `inf` is exp(−r²/2). "auto" chooses among closed forms on held-out runs.
    nugget : float or "estimate"
        Noise variance over process variance.
    trend : "constant", "zero", "linear" or callable
        A callable maps (n, inputs) to a basis of shape (n, terms).
    warping : str or None
        "auto" tries each transform and keeps those that help on held-out runs. To fix the choice,
        join with "+" any of "inputs" (a monotone warp of each), "linear" (a linear map of them)
        and one of "output" (a learned Box–Cox), "log" or "boxcox:0.5". None is the paper's model.
    calibration : "local", "global" or None
        The variance correction: following local roughness, the paper's one factor, or none.
    ranges, variance : numbers, optional
        Fix them, in the data's units. Either switches automatic warping off.
    m_fit, m_predict : int
        Neighbours of each run in estimation, and of each query. Under a learned trend, an
        `m_predict` of 140 stands for as few as predict as well.
    n_fit : int or None
        The runs drawn for estimation; None is every run. Prediction always uses them all.
    n_jobs : int or None
        Threads, as scikit-learn counts them. They never change a result.
    random_state : int, generator or None
        Seeds the choice of runs for estimation and the variance correction.
    method : "scaled", "unscaled" or "lowrank"
        The last two are the paper's baselines: neighbours in the unit box, or one set for all.
    select : float, optional
        Drop inputs whose range exceeds so many widths of the training box. Inputs that add
        nothing to the likelihood are dropped in any case.
    drop_failed : bool
        Leave out, for each output, runs with NaN or infinity, where otherwise they are an error.
        `predict_failure` then says where runs fail, and studies keep away from there.
    group_fit : int
        In estimation, let so many nearby runs share one conditioning set.
    max_iter : int
        The most steps in any one stage of Fisher scoring.
    cell_size : int, optional
        About how many runs a task holds at once. By default 262,144, or 32 MB if that is less.
    work_dir : path, optional
        Where the cells of data on disk go. Every worker must see it. By default it is temporary.
    output_bounds : (low, high), or a dict of those by output, optional
        Limits that no output can pass, such as (0, 1) or (0, None). No mean, quantile or sample
        then passes them, and a pile of runs on one is modelled as a smooth surface cut off there.
    failed_values : number or numbers, optional
        Outputs that stand for a failed run, such as -999. They imply `drop_failed`.
    effort : "quick", "standard" or "thorough"
        How much to spend on a learned trend, which is kept only where it helps on held-out runs:
        nothing, a few times the rest of the fit, or ten times that. The paper's model has none.
        A quick fit also searches less closely for transforms, and a thorough one searches each of
        many outputs by itself.
    categorical : "auto", names or positions, or None
        Inputs that take one of some levels. Text and pandas categories are found in any case, and
        a list names further ones. With None, text is no input.
    fidelity : name or position, optional
        The input that ranks the runs, from the cheapest to the best. Queries may leave it out,
        which means the best.
    best_fidelity : level, optional
        The best level, if it is not the greatest: such as the smallest of some mesh sizes.
    outliers : "keep" or "drop"
        A run that all the others contradict is named in a warning, and kept or left out.

    Attributes
    ----------
    ranges_, relevance_ : (inputs,)
        Relevance is the width of the training box over the range; an idle input has 0 and an
        infinite range. With several outputs, these and the following gain a first axis.
    variance_, nugget_, nu_, beta_ :
        Under warping, they and the ranges describe the warped space.
    log_likelihood_, converged_, n_iter_ :
        The likelihood is that of the runs used in estimation, without any penalty.
    standard_errors_ : dict
        For "ranges", "variance", "nugget" and "nu".
    inputs_, outputs_ : tuple of str
    bounds_ : (inputs, 2)
        The training box. It holds the best fidelity alone, and the positions of levels of text.
    categories_ : dict
        The levels of each categorical input, and of any fidelity from the cheapest.
    fits_ : tuple of Fit
        Each output's process, record and held-out predictions.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).random((300, 2))
    >>> gp = ScaledVecchia().fit(X, np.sin(3 * X[:, 0]) + X[:, 1])
    >>> mean, std = gp.predict([[0.5, 0.5]], return_std=True)
    >>> mean.round(3), bool(std[0] < 1e-3)
    (array([1.497]), True)
    """
