"""The tables that need a formula: tests of terms, and marginal means."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from skmix._estimators.reporting import TablesMixin
from skmix._inference import means, tables
from skmix._inference.reference_grid import ReferenceGrid
from skmix._model.fitted import FittedModel
from skmix._model.formula.columns import FormulaColumns

if TYPE_CHECKING:
    import pandas as pd


class FormulaTables(TablesMixin):
    """Methods of every estimator with a formula."""

    def anova(
        self, type: int = 3, *, df: str = "auto", predictor: str | None = None
    ) -> "pd.DataFrame":
        """Test each fixed term as a whole, in an analysis of variance table.

        A factor here is a categorical or boolean variable. The tests do not depend on
        how the factors are coded.

        Parameters
        ----------
        type : {3, 2}, default=3
            Type 3 tests a term with the levels of the other factors weighted equally.
            Type 2 adjusts it for all other terms except its own interactions with other
            factors. Both test it where any numeric variable that it interacts with is
            0, so centre such variables.
        df : {"auto", "satterthwaite", "kenward-roger", "normal"}, default="auto"
            As for `coef_table`.
        predictor : str, default=None
            As for `coef_table`. By default a term is tested for all classes at once.

        Returns
        -------
        pandas.DataFrame
            A row for each term, with the F ``statistic``, ``df``, ``df_denominator``
            and ``pvalue``. If ``df_denominator`` is infinite, the statistic is a
            chi-squared statistic divided by ``df``, and a last column ``chi2`` holds it
            undivided. A term loses the degrees of freedom that depend on a combination
            of levels that no training row has.
        """
        return tables.anova(self._record(), type, df, predictor)

    def marginal_means(
        self,
        of: str | Sequence[str],
        *,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        scale: str = "response",
        effects: str = "zero",
        alpha: float = 0.05,
        df: str = "auto",
        predictor: str | None = None,
    ) -> "pd.DataFrame":
        """Estimate the mean at each level of some columns, adjusted for all others.

        The means are averaged on the scale of the link, with the levels of the other
        factors weighted equally and each numeric column at its training mean. A factor
        that the formula computes, such as ``C(x > 0)``, counts as one, and a nested
        factor is averaged within its nest.

        Parameters
        ----------
        of : str or list of str
            The columns or computed factors whose levels get a mean each. A numeric
            column with just two values counts as a factor here.
        by : str or list of str, default=None
            Columns to split the table by: the means are given for each of their levels.
        at : dict, default=None
            For any column, a value or a list of values to use in place of its levels
            or its mean.
        scale : {"response", "link"}, default="response"
            The scale of the means and their intervals: that of the response, or that of
            the linear predictor. A transformed left side, such as ``log(y)``, is not
            undone. An ordinal response gets each level's probability, or else a latent
            mean, measured from the mean of the thresholds.
        effects : {"zero", "marginal"}, default="zero"
            With ``scale="response"``, ``"zero"`` gives the mean of a group whose random
            effects are 0. ``"marginal"`` gives the mean over the population of groups,
            and its error includes that of ``covariances_``.
        alpha, df
            As for `coef_table`.
        predictor : str, default=None
            As for `coef_table`. By default the response's scale has the overall mean,
            with any extra zeros, or the probability of every class.

        Returns
        -------
        pandas.DataFrame
            The levels, then ``estimate``, ``se``, ``df``, ``lower`` and ``upper``. A
            mean is NaN if it depends on a combination of levels that no training row
            has.
        """
        fitted = self._record()
        grid = ReferenceGrid(formula_of(fitted), of, by, at)
        return means.marginal_means(fitted, grid, scale, effects, alpha, df, predictor)

    def compare_means(
        self,
        of: str | Sequence[str],
        *,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        adjust: str | None = "tukey",
        alpha: float = 0.05,
        df: str = "auto",
        predictor: str | None = None,
    ) -> "pd.DataFrame":
        """Test the difference of each pair of marginal means, on the scale of the link.

        Parameters
        ----------
        of, by, at
            As for `marginal_means`. Each value of ``by`` has its own comparisons.
        adjust : {"tukey", "holm", "bonferroni"} or None, default="tukey"
            How the p-values and the intervals allow for the number of pairs. Holm's
            method has no intervals of its own, and takes Bonferroni's.
        alpha, df, predictor
            As for `coef_table`.

        Returns
        -------
        pandas.DataFrame
            The ``contrast``, such as ``"a - b"``, any ``by``, and then the columns of
            `coef_table`.
        """
        fitted = self._record()
        grid = ReferenceGrid(formula_of(fitted), of, by, at)
        return means.compare_means(fitted, grid, adjust, alpha, df, predictor)

    def group_coefficients(self, factor: str) -> "pd.DataFrame":
        """Return each group's own coefficients: the fixed effects plus its random ones.

        Parameters
        ----------
        factor : str
            A key of ``random_effects_``.

        Returns
        -------
        pandas.DataFrame
            A row for each group, and a column for each fixed or random effect.
        """
        return tables.group_coefficients(self._record(), factor)


def formula_of(fitted: FittedModel) -> FormulaColumns:
    """Return what a model learned from its formula."""
    assert isinstance(fitted.columns, FormulaColumns)
    return fitted.columns
