"""The tables that every fitted estimator gives."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

from sklearn.utils.validation import check_is_fitted

from skmix._inference import tables
from skmix._inference.variances import RSquared, r_squared
from skmix._model.fitted import FittedModel

if TYPE_CHECKING:
    import pandas as pd


class TablesMixin(ABC):
    """Methods that need only the `FittedModel`, and no new rows."""

    def coef_table(
        self, alpha: float = 0.05, *, df: str = "auto", predictor: str | None = None
    ) -> "pd.DataFrame":
        """Test each fixed effect against 0, and give its interval.

        Parameters
        ----------
        alpha : float, default=0.05
            One minus the confidence level.
        df : {"auto", "satterthwaite", "kenward-roger", "normal"}, default="auto"
            How to allow for the variances having been estimated from few groups:

            - ``"satterthwaite"``: Student's t distribution with Satterthwaite's degrees
              of freedom. It is for a linear model without a penalty or a prior.
            - ``"kenward-roger"``: also widens the standard errors. It needs a fit by
              restricted maximum likelihood (REML) and ``store_data=True``.
            - ``"normal"``: the normal distribution, or infinite degrees of freedom.
            - ``"auto"``: Satterthwaite's where it applies, and otherwise normal.
        predictor : str, default=None
            In a model with several predictors: ``"zero"``, ``"dispersion"``, a class or
            a parameter of a curve. None stands for those of the mean.

        Returns
        -------
        pandas.DataFrame
            A row for each fixed effect, with ``estimate``, its standard error ``se``,
            the degrees of freedom ``df``, ``statistic``, ``pvalue``, ``lower`` and
            ``upper``.
        """
        return tables.coefficients(self._record(), alpha, df, predictor)

    def contrast(
        self,
        L: Any,
        *,
        alpha: float = 0.05,
        df: str = "auto",
        joint: bool = False,
        predictor: str | None = None,
    ) -> "pd.DataFrame":
        """Test linear combinations of the fixed effects against 0.

        Parameters
        ----------
        L : array-like of shape (n_contrasts, n_fixed), dict or list of dicts
            The weights of the rows of `coef_table`, in order or by name, as in
            ``{"a": 1, "b": -1}``. A dict of such dicts names the contrasts.
        alpha, df, predictor
            As for `coef_table`.
        joint : bool, default=False
            Whether to make one F test that all the combinations are 0.

        Returns
        -------
        pandas.DataFrame
            A row like those of `coef_table` for each contrast. If ``joint``, one row of
            ``statistic``, ``df``, ``df_denominator`` and ``pvalue``. With infinite
            ``df_denominator`` that is a chi-squared test, and ``chi2`` follows: its
            usual statistic, which is ``statistic`` times ``df``.
        """
        return tables.contrasts(
            self._record(), L, alpha, df, joint=joint, predictor=predictor
        )

    def variance_table(self) -> "pd.DataFrame":
        """List the variances and covariances of the random effects, and any dispersion.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter, with ``estimate`` and its standard error ``se``;
            for a variance its square root ``sd``, and for a covariance the
            ``correlation``.
        """
        return tables.variances(self._record())

    def random_effects_table(self) -> "pd.DataFrame":
        """List every group's random effects.

        Returns
        -------
        pandas.DataFrame
            A row for each ``factor``, ``group`` and ``effect``. ``estimate`` and ``sd``
            are the mean and standard deviation of that effect given the training rows.
        """
        return tables.random_effects(self._record())

    def r_squared(self) -> RSquared:
        """Say how much of the training rows' variance the effects explain.

        The shares are those of Nakagawa, Schielzeth and Johnson, on the scale of the
        linear predictor. The variance of random slopes is averaged over the rows.
        Unless the response is Gaussian, a factor with a level for each row stands for
        overdispersion, and its variance counts as unexplained.

        Returns
        -------
        RSquared
            The ``marginal`` and the ``conditional`` R², and the intraclass correlation
            ``icc``.
        """
        return r_squared(self._record())

    @abstractmethod
    def _configured(self) -> FittedModel:
        """Return the `FittedModel`, updated with any attributes set since the fit."""

    def _record(self) -> FittedModel:
        check_is_fitted(self)
        return self._configured()
