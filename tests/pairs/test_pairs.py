"""A pair works as well as doing it by hand, or is refused with a reason."""

from contextlib import nullcontext
from itertools import combinations, product

import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import Matern

from dask_svecchia.errors import InputError
from tests.pairs.cases import Case, case_of
from tests.pairs.features import FEATURES
from tests.pairs.uses import COSTLY_USES, USES, assert_within_bounds

pytestmark = pytest.mark.filterwarnings("ignore::dask_svecchia.errors.EmulatorWarning")

OF_NUMBERS = """sobol_indices main_effects next_runs suggest_runs calibrate history_match propagate
exceedance shapley_effects optimize suggest_under_constraints next_runs_by_error distill"""
REFUSED = {
    ("failed runs", "two classes"): "label it or drop it",
    ("many outputs", "two classes"): "one (column|label|output)",
    ("families", "two classes"): "one (column|label|output)",
    ("fields", "two classes"): "ScaledVecchia",
    ("logarithm", "fields"): "components",
    **{
        ("two classes", use): "(?i)classifier|two classes"
        for use in [*OF_NUMBERS.split(), "emulate_batch", "write_report"]
    },
}
"""The pairs that make no sense, and words that the reason must hold."""

WARNED = {
    ("varying noise", "paper"): "Inaccurate",
    ("few levels", "paper"): "between",
}
"""The paper's model is given as asked, though it cannot suit these runs. Its summary says so."""

LACKING = {("two classes", use) for use in ("predict_joint", "predict_gradient", "predict_to")}
"""Methods that a model does not have. One that it gains must be tested."""


def outcome(*pair):
    if pair in LACKING:
        return pytest.raises(AttributeError, match=f"no attribute '{pair[1]}'")
    return pytest.raises(InputError, match=REFUSED[pair]) if pair in REFUSED else nullcontext()


def cases(pairs, slow):
    return [
        pytest.param(*pair, id=" + ".join(pair), marks=[pytest.mark.slow] * slow(*pair))
        for pair in pairs
    ]


def exact_classifier_error(case):
    """Where labels are too few for the boundary, an independent process says what can be had."""
    x = case.runs.x
    peer = GaussianProcessClassifier(100 * Matern(np.ones(x.shape[1]), nu=2.5))
    peer.fit(x, np.ravel(case.runs.y))
    return case.error(peer.predict_proba(case.queries[list(x)])[:, 1])


def assert_predicts_well(case):
    mean, std = case.predict(case.model, case.queries)
    error = case.error(mean)
    assert error < case.tolerance or (case.classes and error < 1.05 * exact_classifier_error(case))
    assert_within_bounds(case, mean)
    if case.classes:
        return
    new = case.truth(case.queries, np.random.default_rng(8))
    assert np.mean(abs(new - mean) <= 1.96 * std + 1e-9) > 0.8
    assert np.mean(std) < 4 * np.std(new - mean) + 0.02 * np.std(new)
    names = [name for name in case.names if FEATURES[name].by_hand]
    for name in [name for name in names if FEATURES[name].costly][:1] or names:
        assert error < 1.5 * case.error(case.by_hand(name)) + 0.005, f"{name} by hand"


def assert_nothing_is_off_unannounced(case):
    if case.classes:
        return
    model = case.model.model_ if case.fields else case.model
    facts = next(iter(model.summary().outputs.values()))
    for name in case.names:
        if not (feature := FEATURES[name]).shows(model, facts, case.queries):
            assert feature.word and feature.word in " ".join(facts["not_tried"]), name


@pytest.mark.parametrize("name", FEATURES)
def test_a_feature_alone(name):
    assert_predicts_well(case_of(name))
    assert_nothing_is_off_unannounced(case_of(name))


@pytest.mark.parametrize(
    ("name", "use"),
    cases(product(FEATURES, USES), slow=lambda _, use: USES[use] in COSTLY_USES),
)
def test_a_feature_with_a_use(name, use, tmp_path):
    with outcome(name, use):
        USES[use](case_of(name), tmp_path)


@pytest.mark.parametrize(
    ("first", "second"),
    cases(
        combinations(FEATURES, 2), slow=lambda *pair: not all(FEATURES[n].everyday for n in pair)
    ),
)
def test_two_features(first, second):
    if (first, second) in WARNED:
        assert WARNED[first, second] in Case(first, second).model.summary().details()
        return
    with outcome(first, second):
        assert_predicts_well(case := Case(first, second))
        assert_nothing_is_off_unannounced(case)


def test_each_exception_names_a_pair():
    assert {*REFUSED, *WARNED, *LACKING} <= {*product(FEATURES, USES), *combinations(FEATURES, 2)}
