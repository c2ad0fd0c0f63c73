"""What the estimators of numbers and of fields do alike, through their `Surrogate`."""

from pathlib import Path
from typing import Any, Self

from dask_svecchia.arrays import Floats, Mask
from dask_svecchia.errors import InputError, warn
from dask_svecchia.execution.executor import Executor
from dask_svecchia.surrogate.surrogate import Surrogate, Written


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

    def predict_to(
        self,
        X: Any,
        path: str | Path,
        *,
        joint: bool = False,
        samples: int = 0,
        noise: bool = True,
        grouped: bool = False,
        failure: bool = False,
        interval: float | None = None,
        extrapolated: bool = False,
        keep: Any = (),
        random_state: Any = 0,
        overwrite: bool = False,
        executor: Executor | None = None,
    ) -> Written:
        """Write means, deviations and any samples to a Zarr store or a table, chunk by chunk.

        With `joint` they come from the joint law. Otherwise no process holds them all, and the
        samples of different rows are independent. The rest add columns. Of a field, a store
        keeps the dimensions, and a table has columns for each cell that is not masked.

        Parameters
        ----------
        failure, extrapolated : bool
            What `predict_failure` and `outside` give.
        interval : float, optional
            The level, such as 0.9, of intervals whose ends are written.
        keep : names, or a dict of arrays
            Columns of a file or a DataFrame to copy, such as ids. They are held in memory.
        """
        return self.as_surrogate().predict_to(
            X,
            path,
            joint=joint,
            samples=samples,
            noise=noise,
            grouped=grouped,
            failure=failure,
            interval=interval,
            extrapolated=extrapolated,
            keep=keep,
            random_state=random_state,
            overwrite=overwrite,
            executor=executor,
        )

    def _check_fitted(self, attribute: str) -> None:
        if not hasattr(self, attribute):
            from sklearn.exceptions import NotFittedError

            error = type("NotFittedError", (NotFittedError, InputError), {})
            raise error(f"This {type(self).__name__} is not fitted yet; call fit or load first.")

    def _warn(self) -> Self:
        for message in self.as_surrogate().warnings:
            warn(message)
        return self
