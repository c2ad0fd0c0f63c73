"""What the estimators of numbers and of fields do alike, through their `Surrogate`."""

from typing import Any, Self

from dask_svecchia.arrays import Floats, Mask
from dask_svecchia.errors import InputError, warn
from dask_svecchia.execution.executor import Executor
from dask_svecchia.surrogate.surrogate import Surrogate
from dask_svecchia.surrogate.writing import predict_to


class Predicting:
    def as_surrogate(self) -> Surrogate:
        raise NotImplementedError

    def predict_failure(self, X: Any, *, executor: Executor | None = None) -> Floats:
        """The (n,) probabilities that a run at each row of `X` lacks any of the outputs.

        It needs ``drop_failed=True``. A `VecchiaClassifier` learns from the runs that were left
        out, when it is first needed, and is saved with the model.
        """
        return self.as_surrogate().failure(X, executor)

    def outside(self, X: Any) -> Mask:
        """Which rows of `X` are extrapolated.

        They lie outside the training box; or within it but far from every run, as in a hole or
        off a simplex; or where a long tail of the predicted law decides its mean.
        """
        return self.as_surrogate().outside(X)

    predict_to = predict_to

    def _check_fitted(self, attribute: str) -> None:
        if not hasattr(self, attribute):
            from sklearn.exceptions import NotFittedError

            error = type("NotFittedError", (NotFittedError, InputError), {})
            raise error(f"This {type(self).__name__} is not fitted yet; call fit or load first.")

    def _warn(self) -> Self:
        for message in self.as_surrogate().warnings:
            warn(message)
        return self
