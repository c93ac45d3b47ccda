"""Random effects beside boosted trees or any regressor, for a numeric response."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags

from skmix._estimators import boosted
from skmix._estimators import method_docs as docs
from skmix._estimators.families import read_family
from skmix._estimators.formula_regressor import MixedEffectsRegressor
from skmix._model.fitted import FittedModel
from skmix._model.predictor import Predictor
from skmix._utils.docstrings import documented
from skmix._utils.public import public
from skmix._utils.typing import Floats
from skmix.families import Family


@public
@documented(boosted.CLASS)
class BoostedMixedRegressor(RegressorMixin, boosted.BoostedModel):
    """A mixed model whose fixed part is boosted trees, or any other regressor.

    Parameters
    ----------
    family : str or Family, default="gaussian"
        As for `MixedEffectsRegressor`, such as ``"poisson"`` for counts.

    Attributes
    ----------
    dispersion_ : float
        Only for a family that has one. For a Gaussian response it is the residual
        variance of held-out rows, and so includes the learner's error.
    family_params_ : dict of float
        All the parameters of the family.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from skmix import BoostedMixedRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame({"x": rng.uniform(-3, 3, 1000), "shop": np.arange(1000) % 100})
    >>> y = 2 * np.cos(2 * X.x) + rng.normal(size=100)[X.shop] + rng.normal(size=1000)
    >>> model = BoostedMixedRegressor("(1 | shop)", random_state=0).fit(X, y)
    >>> model.predict(pd.DataFrame({"x": [0, 1.6], "shop": 999})).round()
    array([ 2., -2.])
    """

    def __init__(
        self,
        random: str,
        *,
        estimator: Any = None,
        family: str | Family = "gaussian",
        missing: str = "raise",
        max_iter: int = 3000,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.random = random
        self.estimator = estimator
        self.family = family
        self.missing = missing
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @documented(boosted.ROWS, docs.FORMULA_PREDICT, docs.PREDICT)
    def predict(
        self,
        X: Any,
        *,
        effects: str = "posterior",
        factors: Sequence[str] | None = None,
    ) -> Floats:
        """Predict the mean response."""
        return self._predict(X, effects, factors, self._mean)

    @documented(docs.R_SQUARED, docs.ROWS)
    def score(
        self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the R² of `predict`."""
        rows, eta = self._scored(X, y, sample_weight)
        return float(r2_score(rows.y, self._mean(eta), sample_weight=rows.weights))

    def __sklearn_tags__(self) -> Tags:
        tags, linear = (
            super().__sklearn_tags__(),
            MixedEffectsRegressor(family=self.family),
        )
        tags.target_tags = linear.__sklearn_tags__().target_tags
        return tags

    def _family(self) -> Family:
        return read_family(self.family)

    def _mean(self, eta: Predictor) -> Floats:
        return eta.average_mean(self._fit_record.distribution)

    def _attributes(self, fitted: FittedModel) -> dict[str, Any]:
        values = (
            fitted.distribution.values if fitted.parameters.blocks["family"] else {}
        )
        own = {"dispersion_": values["dispersion"]} if "dispersion" in values else {}
        return super()._attributes(fitted) | own | {"family_params_": values}
