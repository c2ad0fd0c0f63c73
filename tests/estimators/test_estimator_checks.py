import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from dask_svecchia import ScaledVecchia


@pytest.mark.filterwarnings("ignore::dask_svecchia.errors.EmulatorWarning")
@parametrize_with_checks([ScaledVecchia()])
def test_scikit_learn_accepts_it(estimator, check):
    check(estimator)
