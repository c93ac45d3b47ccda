"""What the two estimators that take a formula have in common."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from skmix._engines.multilevel.search import Limits
from skmix._engines.selection import Choices, fit_design
from skmix._estimators.base import MixedModel, fitted_model, read_rows
from skmix._estimators.quadrature import read_points
from skmix._inference.tables import group_coefficients
from skmix._model.design import Design
from skmix._model.fitted import FittedModel, RandomEffects
from skmix._model.formula.columns import FormulaColumns
from skmix._model.formula.reading import (
    read_design,
    read_response,
    read_training_design,
)
from skmix._model.frame import Frame
from skmix._model.reading import Input
from skmix._utils import arguments
from skmix._utils.typing import Labels
from skmix.families import Family

if TYPE_CHECKING:
    import pandas as pd


class FormulaModel(MixedModel[FittedModel]):
    """An estimator whose formula names the columns, for any number of factors."""

    formula: str
    n_quadrature_points: int | str
    alpha: float

    def log_likelihood(
        self, X: Any, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the joint log-likelihood of some rows, taking every level as new.

        This is the full likelihood, by the fit's own method. On the training rows it
        equals ``log_likelihood_``, unless that is REML's.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.

        Returns
        -------
        float
            The log-likelihood.
        """
        design = read_rows(self, X, Input(y, sample_weight=sample_weight))
        return fitted_model(self).log_likelihood_of(design)

    def estimate_random_effects(
        self, X: Any, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> dict[str, RandomEffects]:
        """Estimate the effects of some groups from these rows alone, without refitting.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.

        Returns
        -------
        dict of RandomEffects
            For each factor, its groups and the mean and SD of each one's effects.
        """
        design = read_rows(self, X, Input(y, sample_weight=sample_weight))
        fitted = fitted_model(self)
        return _by_factor(fitted, fitted.effects_of(design))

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
        return group_coefficients(fitted_model(self), factor)

    def _is_restricted(self, family: Family) -> bool:
        """Tell whether to fit by REML."""
        return False

    def _check_arguments(self) -> None:
        super()._check_arguments()
        if not isinstance(self.formula, str):
            raise ValueError(
                "formula must be text, such as 'y ~ x + (1 | g)'; got "
                f"{self.formula!r}."
            )
        read_points(self.n_quadrature_points)
        arguments.check_positive(self.alpha, "alpha", or_zero=True)

    def _read_training(
        self, frame: Frame, given: Input, family: Family, *, binary: bool
    ) -> Design:
        return read_training_design(frame, given, self.formula, family, binary=binary)

    def _read(
        self, frame: Frame, given: Input, fitted: FittedModel, **needs: bool
    ) -> Design:
        return read_design(
            frame, given, _columns(frame, fitted), fitted.family, **needs
        )

    def _response(self, X: Any, y: Any) -> Labels:
        """Return what the predictions for X are scored against."""
        frame = Frame(X, type(self).__name__)
        return read_response(frame, y, _columns(frame, fitted_model(self)))

    def _run(self, design: Design, previous: FittedModel | None) -> FittedModel:
        choices = Choices(
            self._is_restricted(design.family),
            read_points(self.n_quadrature_points),
            float(self.alpha),
            Limits(self.tol, self.max_iter, self.verbose),
            self.n_jobs,
        )
        return fit_design(design, choices, previous)

    def _attributes(self, fitted: FittedModel) -> dict[str, Any]:
        columns, effects = fitted.columns, [term.effects for term in fitted.terms]
        by_factor: dict[str, list] = {
            "covariances_": fitted.covariances,
            "effect_names_": [list(factor.effects) for factor in columns.factors],
            "groups_": [each.groups for each in effects],
            "random_effects_": [each.mean for each in effects],
            "random_effects_sd_": [each.sd for each in effects],
            "random_modes_": fitted.modes,
        }
        return (
            super()._attributes(fitted)
            | {name: _by_factor(fitted, values) for name, values in by_factor.items()}
            | {
                "coef_names_": columns.coefficient_names[int(columns.intercept) :],
                "method_": fitted.method,
                "optimality_gap_": getattr(fitted, "gap", np.inf),
                "n_quadrature_points_": fitted.approximation[0],
                "quadrature_converged_": getattr(fitted, "enough_points", True),
                "separated_": fitted.diagnostics.separated,
            }
        )


def _by_factor(fitted: FittedModel, values: list) -> dict[str, Any]:
    names = (str(factor.name) for factor in fitted.columns.factors)
    return dict(zip(names, values, strict=True))


def _columns(frame: Frame, fitted: FittedModel) -> FormulaColumns:
    assert isinstance(fitted.columns, FormulaColumns)
    frame.find_by_name(fitted.columns.names, fitted.columns.named)
    return fitted.columns
