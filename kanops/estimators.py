"""KANs for scikit-learn. Needs the `sklearn` extra."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from kanops.devices import defaulting_to_cpu
from kanops.nn.network import KAN, Width
from kanops.seeding import forked_generators
from kanops.training.fit import fit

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

_GRID_EVENNESS = 0.5  # Knots at pure quantiles crowd where a column has ties.
_PATIENCE = 4  # It is half of `fit`'s, since a search over settings fits many times.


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
        self.hidden = hidden
        self.grid_size = grid_size
        self.steps = steps
        self.optimizer = optimizer
        self.sparsity = sparsity
        self.validation = validation
        self.random_state = random_state

    @defaulting_to_cpu()
    def _train(self, x: np.ndarray, y: np.ndarray, outputs: int, loss: str) -> Self:
        seed = int(check_random_state(self.random_state).randint(2**31))
        with forked_generators(seed=seed):
            widths = [x.shape[1], *self.hidden, outputs]
            self.model_ = KAN(
                widths, self.grid_size, grid_eps=_GRID_EVENNESS, bias=True, dtype=torch.float64
            )
        self.history_ = fit(
            self.model_,
            x.copy(),
            y.copy(),
            loss=loss,
            steps=self.steps,
            optimizer=self.optimizer,
            sparsity=self.sparsity,
            validation=self.validation,
            patience=_PATIENCE,
            seed=seed,
            progress=False,
        )
        return self

    @defaulting_to_cpu()
    @torch.no_grad()
    def _outputs(self, x: Any) -> Tensor:
        check_is_fitted(self)
        x = validate_data(self, x, reset=False, dtype=np.float64)
        return self.model_(torch.tensor(x.copy()))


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

    Examples:
        >>> from kanops.estimators import KANRegressor
        >>> x = torch.rand(200, 2).numpy()
        >>> y = x[:, 0] ** 2 + x[:, 1]
        >>> KANRegressor(random_state=0).fit(x, y).score(x, y) > 0.99
        True
    """

    def fit(self, X: Any, y: Any) -> Self:
        """Trains on (rows, features) X, an array or a data frame, and (rows,) y."""
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        return self._train(X, y.astype(np.float64), 1, "mse")

    def predict(self, X: Any) -> np.ndarray:
        """(rows, features) -> (rows,)"""
        return self._outputs(X)[:, 0].numpy()


class KANClassifier(ClassifierMixin, _Estimator):
    """A spline KAN with a logit for each class, and `KANRegressor`'s arguments.

    Examples:
        >>> from kanops.estimators import KANClassifier
        >>> x = torch.rand(200, 2).numpy()
        >>> y = x[:, 0] > x[:, 1]
        >>> KANClassifier(random_state=0).fit(x, y).score(x, y) > 0.9
        True
    """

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
