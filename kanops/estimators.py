"""KANs for scikit-learn. Needs the `sklearn` extra."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from kanops.arguments import check_choice, check_integer
from kanops.devices import defaulting_to_cpu
from kanops.nn.network import Width
from kanops.seeding import forked_generators

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, clone
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.class_weight import compute_class_weight
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ModuleNotFoundError(
        "kanops.estimators needs scikit-learn 1.6 or later. In the kanops checkout, run: "
        "pip install '.[sklearn]'"
    ) from error

from kanops.tabular import encoding, linear
from kanops.tabular.bagging import BaggedObjective, train_members
from kanops.tabular.ensemble import Ensemble
from kanops.tabular.rows import Rows, hold_out_counts, merge_rows

__all__ = ["KANClassifier", "KANRegressor"]

_MEMBERS = 7  # At the default validation share, each row is held out by one of them.
_MARK_SPREAD = 0.5  # For a column of 0 and 1. Its own would magnify a rare category.
_NUMBERS = {"dtype": np.float64, "ensure_all_finite": "allow-nan"}


def _check_weights(given: Any, rows: int) -> np.ndarray:
    if given is None:
        return np.ones(rows)
    weights = np.full(rows, given) if np.isscalar(given) else given
    weights = check_array(weights, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight must have shape ({rows},), got {weights.shape}")
    if (weights < 0).any() or not weights.any():
        raise ValueError("sample_weight must not be negative, and the weights not all zero")
    return weights


def _measure_columns(values: np.ndarray, rows: Rows) -> np.ndarray:
    """Returns each column's weighted mean and spread."""
    total = rows.counts * rows.weights
    largest = np.abs(values).max(0)
    largest[largest == 0] = 1
    mean = np.average(values / largest, 0, total)
    spread = np.sqrt(np.average((values / largest - mean) ** 2, 0, total))
    return np.stack([mean, np.where(np.ptp(values, axis=0) > 0, spread, 1)]) * largest


class _Estimator(BaseEstimator):
    def __init__(
        self,
        hidden: Sequence[Width] = (8,),
        grid_size: int = 6,
        steps: int = 20,
        optimizer: str = "adam",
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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _read(
        self, X: Any, y: Any, sample_weight: Any, **options: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Checks the settings and the data. Returns the encoded X, y and the weights."""
        check_choice("optimizer", self.optimizer, ("adam", "lbfgs"))
        check_integer("steps", self.steps)
        if not (0 <= self.validation < 1 and self.sparsity >= 0):
            raise ValueError(
                "validation must be a share from 0 to below 1, and sparsity 0 or more; "
                f"got {self.validation} and {self.sparsity}"
            )
        categories = {}
        if encoding.find_categorical(X):
            categories = encoding.list_categories(X, _check_weights(sample_weight, len(X)))
        codes, y = validate_data(self, encoding.to_codes(X, categories), y, **_NUMBERS, **options)
        weights = _check_weights(sample_weight, len(codes))
        self._encoding = encoding.Encoding.learn(codes, weights, categories)
        names = getattr(self, "feature_names_in_", [f"x{n}" for n in range(codes.shape[1])])
        self.encoded_names_ = self._encoding.name_columns(list(names))
        return self._encoding.encode(codes), y, weights

    @defaulting_to_cpu()
    def _train(self, rows: Rows, classes: int | None) -> Self:
        """With `classes`, y holds labels."""
        x_scaling = _measure_columns(rows.x, rows)
        x_scaling[1, ((rows.x == 0) | (rows.x == 1)).all(0)] = _MARK_SPREAD
        rows = rows._replace(x=(rows.x - x_scaling[0]) / x_scaling[1])
        if classes is None:
            y_scaling = _measure_columns(rows.y, rows)
            rows = rows._replace(y=(rows.y - y_scaling[0]) / y_scaling[1])
        weights, biases = linear.fit_linear(rows, classes)

        seed = int(check_random_state(self.random_state).randint(2**31))
        with forked_generators(seed=seed), torch.enable_grad():
            train, held_out = self._build_objectives(rows, classes, seed)
            self.history_, share = train_members(train, held_out, self.optimizer, self.steps)
            self.model_ = train.model.merge(
                share * train.unit, *map(torch.tensor, (weights, biases))
            )
        self.model_._set_scaling("input_scaling", torch.tensor(x_scaling))
        if classes is None:
            self.model_._set_scaling("output_scaling", torch.tensor(y_scaling))
        return self

    def _build_objectives(
        self, rows: Rows, classes: int | None, seed: int
    ) -> tuple[BaggedObjective, BaggedObjective | None]:
        """Returns the members' training loss, and that on the rows which each holds out."""

        def to_tensor(values: np.ndarray) -> Tensor:
            return torch.tensor(values, dtype=torch.float32)

        held = hold_out_counts(rows.counts, _MEMBERS, self.validation, np.random.default_rng(seed))
        mean_count = rows.counts.mean()
        kept = (rows.counts[:, None] - held) * rows.weights[:, None] / mean_count
        x = to_tensor(rows.x)
        # A linear model that had seen a member's held-out rows would be hard to beat on them.
        fits = [
            linear.fit_linear(rows._replace(counts=rows.counts - own), classes) for own in held.T
        ]
        offsets = np.stack([rows.x @ weights.T + biases for weights, biases in fits], 1)
        model = Ensemble(x, self.hidden, offsets.shape[-1], _MEMBERS, self.grid_size)
        if classes is None:
            y, offsets = torch.zeros(rows.y.shape, dtype=x.dtype), offsets - rows.y[:, None]
            squares = np.average((offsets**2).mean((1, 2)), weights=rows.counts * rows.weights)
            unit = float(np.sqrt(squares)) or 1.0
        else:
            y, unit = torch.tensor(rows.y[:, 0], dtype=torch.int64), 1.0
        train = BaggedObjective(
            model, x, y, to_tensor(offsets), to_tensor(kept), unit, self.sparsity
        )
        if not held.any():
            return train, None
        return train, replace(train, weights=to_tensor(held * rows.weights[:, None]))

    @defaulting_to_cpu()
    def encode(self, X: Any) -> Tensor:
        """Returns the input of `model_`, whose columns are `encoded_names_`.

        For a table of numbers with no gaps, that is X itself.
        """
        check_is_fitted(self)
        known = getattr(self, "_encoding", None)  # An estimator of an earlier release has none.
        if known is None:
            return torch.tensor(validate_data(self, X, reset=False, dtype=np.float64).copy())
        codes = validate_data(self, encoding.to_codes(X, known.categories), reset=False, **_NUMBERS)
        return torch.tensor(known.encode(codes))

    @defaulting_to_cpu()
    @torch.no_grad()
    def _outputs(self, X: Any) -> Tensor:
        x = self.encode(X)
        return self.model_(x)


class KANRegressor(RegressorMixin, _Estimator):
    """A ridge regression, plus as much of seven bagged spline KANs as held-out rows bear out.

    It takes gaps, a data frame's categories and text, `sample_weight` and several targets. The
    fitted `model_` is one `KAN` for all of that, and works with `kanops.interpret` on `encode(X)`.

    Args:
        hidden: Each member's hidden widths, as `KAN` takes them. With () the model is additive.
        grid_size: Intervals of each spline.
        steps: The most steps. One is an epoch of Adam, or 12 updates, or 20 iterations of LBFGS.
        optimizer: "adam" or "lbfgs".
        sparsity: The weight of the sparsity penalty, as in `kanops.fit`.
        validation: About the share of rows that each member holds out, and at most a seventh.
        random_state: Seeds the weights and the split.

    Examples:
        >>> from kanops.estimators import KANRegressor
        >>> x = torch.rand(200, 2).numpy()
        >>> y = x[:, 0] ** 2 + x[:, 1]
        >>> KANRegressor(random_state=0).fit(x, y).score(x, y) > 0.99
        True
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Trains on (rows, features) X, an array or a data frame, and y of one or more columns."""
        x, y, weights = self._read(X, y, sample_weight, y_numeric=True, multi_output=True)
        targets = check_array(y, ensure_2d=False, dtype=np.float64).reshape(len(x), -1)
        return self._train(merge_rows(x, targets, weights), None)

    def predict(self, X: Any) -> np.ndarray:
        """(rows, features) -> (rows,), or (rows, targets) if there are several."""
        return self._outputs(X).squeeze(1).numpy()


class KANClassifier(ClassifierMixin, _Estimator):
    """A logistic regression plus bagged spline KANs, with `KANRegressor`'s arguments and one more.

    Args:
        class_weight: "balanced", or a weight for each class.

    Examples:
        >>> from kanops.estimators import KANClassifier
        >>> x = torch.rand(200, 2).numpy()
        >>> y = x[:, 0] > x[:, 1]
        >>> KANClassifier(random_state=0).fit(x, y).score(x, y) > 0.9
        True
    """

    class_weight: Any = None  # An estimator of an earlier release has none of its own.

    def __init__(
        self,
        hidden: Sequence[Width] = (8,),
        grid_size: int = 6,
        steps: int = 20,
        optimizer: str = "adam",
        sparsity: float = 0.0,
        validation: float = 0.15,
        random_state: Any = None,
        class_weight: Any = None,
    ) -> None:
        super().__init__(hidden, grid_size, steps, optimizer, sparsity, validation, random_state)
        self.class_weight = class_weight

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Trains on (rows, features) X, an array or a data frame, and (rows,) labels.

        With (rows, targets) labels, each target gets a classifier of its own in `estimators_`.
        """
        for name in ("estimators_", "model_", "history_"):
            self.__dict__.pop(name, None)
        if y is not None and np.asarray(y).ndim == 2 and np.asarray(y).shape[1] > 1:
            return self._fit_each(X, np.asarray(y), sample_weight)
        x, y, weights = self._read(X, y, sample_weight)
        check_classification_targets(y)
        classes, labels = np.unique(y, return_inverse=True)
        self.classes_: Any = classes
        rows = merge_rows(x, labels[:, None], weights)
        own = rows.y[:, 0].astype(int)
        if self.class_weight == "balanced":
            totals = np.bincount(own, rows.counts * rows.weights)
            weighted = rows.weights / totals[own]
        else:
            by_class = compute_class_weight(self.class_weight, classes=self.classes_, y=y)
            weighted = rows.weights * by_class[own]
        if (weighted < 0).any() or not weighted.any():
            raise ValueError("class_weight must not be negative, and the weights not all zero")
        rows = rows._replace(weights=weighted / np.average(weighted, weights=rows.counts))
        return self._train(rows, len(self.classes_))

    def _fit_each(self, X: Any, y: np.ndarray, sample_weight: Any) -> Self:
        validate_data(self, X, skip_check_array=True)
        self.estimators_ = [clone(self).fit(X, labels, sample_weight) for labels in y.T]
        self.classes_ = [estimator.classes_ for estimator in self.estimators_]
        return self

    def predict_proba(self, X: Any) -> Any:
        """(rows, features) -> (rows, classes), in the order of `classes_`; a list, by target."""
        if hasattr(self, "estimators_"):
            return [estimator.predict_proba(X) for estimator in self.estimators_]
        return self._outputs(X).softmax(1).numpy()

    def predict(self, X: Any) -> np.ndarray:
        """(rows, features) -> (rows,) labels, or (rows, targets)."""
        if hasattr(self, "estimators_"):
            return np.stack([estimator.predict(X) for estimator in self.estimators_], 1)
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]
