"""KANs for scikit-learn. Needs the `sklearn` extra."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from kanops.interpret.fitting import fit
from kanops.nn.network import KAN, Width

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ModuleNotFoundError(
        "kanops.estimators needs scikit-learn 1.6 or later. In the kanops checkout, run: "
        "pip install '.[sklearn]'"
    ) from error

__all__ = ["KANClassifier", "KANRegressor"]


class _Estimator(BaseEstimator):
    def __init__(
        self,
        hidden: Sequence[Width] = (5,),
        grid_size: int = 3,
        steps: int = 20,
        optimizer: str = "lbfgs",
        sparsity: float = 0.0,
        validation: float = 0.15,
        random_state: Any = None,
    ) -> None:
        self.hidden, self.grid_size, self.steps, self.optimizer = (
            hidden,
            grid_size,
            steps,
            optimizer,
        )
        self.sparsity, self.validation, self.random_state = sparsity, validation, random_state

    def _train(self, x: np.ndarray, y: np.ndarray, outputs: int, loss: str) -> Self:
        seed = int(check_random_state(self.random_state).randint(2**31))
        with torch.random.fork_rng([]):
            torch.manual_seed(seed)
            widths = [x.shape[1], *self.hidden, outputs]
            self.model_ = KAN(widths, self.grid_size, grid_eps=0.5, bias=True, dtype=torch.float64)
        options = {
            name: getattr(self, name) for name in ("steps", "optimizer", "sparsity", "validation")
        }
        self.history_ = fit(
            self.model_,
            x.copy(),
            y.copy(),
            loss=loss,
            patience=4,
            seed=seed,
            progress=False,
            **options,
        )
        return self

    @torch.no_grad()
    def _outputs(self, x: Any) -> Tensor:
        check_is_fitted(self)
        return self.model_(
            torch.tensor(validate_data(self, x, reset=False, dtype=np.float64).copy())
        )


class KANRegressor(RegressorMixin, _Estimator):
    """A spline KAN trained by `kanops.fit`. The fitted `model_` works with `kanops.interpret`.

    Args:
        hidden: The hidden widths, as `KAN` takes them.
        grid_size: Intervals of each spline.
        steps: This and the next three are `fit`'s.
        optimizer: "lbfgs" or "adam".
        sparsity: The weight of the sparsity penalty.
        validation: The share of rows held out for early stopping.
        random_state: Seeds the weights and the split.
    """

    def fit(self, X: Any, y: Any) -> Self:
        """Trains on (rows, features) X, an array or a data frame, and (rows,) y."""
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        return self._train(X, y.astype(np.float64), 1, "mse")

    def predict(self, X: Any) -> np.ndarray:
        """(rows, features) -> (rows,)"""
        return self._outputs(X)[:, 0].numpy()


class KANClassifier(ClassifierMixin, _Estimator):
    """A spline KAN with a logit for each class, and `KANRegressor`'s arguments."""

    def fit(self, X: Any, y: Any) -> Self:
        """Trains on (rows, features) X, an array or a data frame, and (rows,) labels."""
        X, y = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        return self._train(X, labels, len(self.classes_), "cross_entropy")

    def predict_proba(self, X: Any) -> np.ndarray:
        """(rows, features) -> (rows, classes), in the order of `classes_`."""
        return self._outputs(X).softmax(1).numpy()

    def predict(self, X: Any) -> np.ndarray:
        """(rows, features) -> (rows,) labels."""
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]
