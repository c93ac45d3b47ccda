"""What the estimators that take a formula have in common."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skmix._engines.normal_effects.settings import Settings
from skmix._engines.selection import fit_design
from skmix._estimators import method_docs as docs
from skmix._estimators.base import MixedModel, fitted_model, read_rows
from skmix._estimators.formula_tables import FormulaTables, formula_of
from skmix._estimators.quadrature import read_points
from skmix._estimators.updating import UpdatesEffects
from skmix._model.design import Design
from skmix._model.effect_shape import EffectShape
from skmix._model.fitted import FittedModel, RandomEffects
from skmix._model.formula.columns import FormulaColumns
from skmix._model.formula.composing import Extensions
from skmix._model.formula.composite import CompositeColumns
from skmix._model.formula.reading import (
    Leniency,
    read_design,
    read_response,
    read_training_design,
)
from skmix._model.frame import Frame
from skmix._model.reading import Input
from skmix._model.row_order import require_fixed_order
from skmix._utils import arguments
from skmix._utils.docstrings import documented
from skmix._utils.typing import Floats, Labels
from skmix.families import Family


class FormulaModel(FormulaTables, UpdatesEffects, MixedModel[FittedModel]):
    """An estimator whose formula names the columns, for any number of factors."""

    formula: str
    n_quadrature_points: int | str
    alpha: float
    missing: str
    handle_unknown: str

    @documented(docs.LOG_LIKELIHOOD, docs.ROWS)
    def log_likelihood(
        self, X: Any, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the joint log-likelihood of some rows, taking every group as new.

        The random effects are integrated out as they were in the fit. On the training
        rows the result equals ``log_likelihood_``, unless the model was fitted by
        restricted maximum likelihood (REML): this is always the full likelihood.
        """
        design = read_rows(self, X, Input(y, sample_weight=sample_weight))
        return fitted_model(self).log_likelihood_of(design)

    @documented(docs.ROWS)
    def estimate_random_effects(
        self, X: Any, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> dict[str, RandomEffects]:
        """Estimate the groups' effects from these rows alone, without refitting.

        Returns
        -------
        dict of RandomEffects
            For each grouping factor, its groups and the mean and standard deviation of
            each one's effects.
        """
        design = read_rows(self, X, Input(y, sample_weight=sample_weight))
        fitted = fitted_model(self)
        return _by_factor(fitted, fitted.effects_of(design))

    @documented(docs.RESIDUALS, docs.ROWS)
    def residuals(
        self,
        X: Any,
        y: ArrayLike | None = None,
        *,
        kind: str = "response",
        random_state: Any = None,
    ) -> Floats:
        """Return how far each row lies from the fit."""
        return self._residuals(X, Input(y), kind, random_state)

    @documented(docs.FORMULA_PREDICT, docs.PREDICT)
    def linear_predictor(
        self,
        X: Any,
        *,
        effects: str = "posterior",
        factors: Sequence[str] | None = None,
        predictor: str | None = None,
    ) -> Floats:
        """Return each row's linear predictor, on the scale of the link.

        It holds any offset, and the mean or the mode of the row's random effects. Those
        of an unseen group are 0.

        Parameters
        ----------
        predictor : str, default=None
            As for `coef_table`.

        Returns
        -------
        ndarray of shape (n_rows,) or (n_rows, k)
            With many classes, or a curve, there is a column for each class or parameter
            unless ``predictor`` picks one.
        """
        fitted = fitted_model(self)
        columns = fitted.columns
        shape: tuple[int, ...] = ()
        columns.chosen(predictor)
        if not isinstance(columns, CompositeColumns):
            hidden = fitted.fixed.coefficients[0] if fitted.ordinal else 0.0
            return self._predict(
                X, effects, factors, lambda eta: eta.means[:, 0] - hidden
            )
        chosen: Any = 0 if predictor is None else columns.locate(predictor)
        if predictor is None and columns.predictors[0]:
            chosen, shape = slice(columns.n_main), (columns.n_main,)
        found = self._predict(
            X, effects, factors, lambda eta: eta.centre[chosen].T, shape
        )
        return (
            np.c_[0 * found[:, 0], found] if shape and columns.is_multinomial else found
        )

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
        self, X: Any, given: Input, family: Family, *, binary: bool
    ) -> Design:
        frame = Frame(X, type(self).__name__)
        require_fixed_order(vars(given))
        return read_training_design(
            frame,
            given,
            self.formula,
            family,
            binary=binary,
            leniency=self._leniency(),
            extensions=self._extensions(family),
        )

    def _extensions(self, family: Family) -> Extensions:
        """Return what the arguments add to the formula."""
        further = {}
        for name, argument in {
            "zero": "zero_inflation",
            "dispersion": "dispersion",
        }.items():
            if isinstance(formula := getattr(self, argument, None), str):
                further[name] = formula
            elif formula is not None:
                raise ValueError(
                    f"{argument} must be a formula such as '~ 1' or '~ x', or None; "
                    f"got {formula!r}."
                )
        if "dispersion" in further and not family.has_dispersion:
            raise ValueError(
                f"{family} has no dispersion to give a formula. For counts use "
                "family='negative_binomial', and for trials 'beta_binomial'."
            )
        return Extensions(
            further, EffectShape.of(getattr(self, "effect_distribution", None))
        )

    def _read(
        self, frame: Frame, given: Input, fitted: FittedModel, **needs: bool
    ) -> Design:
        columns = _columns(frame, fitted)
        return read_design(
            frame, given, columns, fitted.family, self._leniency(), **needs
        )

    def _leniency(self) -> Leniency:
        arguments.check_option(self.missing, "missing", ["raise", "drop"])
        arguments.check_option(
            self.handle_unknown, "handle_unknown", ["error", "average"]
        )
        return Leniency(
            drop_missing=self.missing == "drop",
            average_unknown=self.handle_unknown == "average",
        )

    def _predict(
        self,
        X: Any,
        effects: str,
        factors: Any,
        summary: Callable[[Any], Floats],
        shape: tuple[int, ...] = (),
    ) -> Floats:
        """Return a summary of each row's linear predictor."""

        def compute(fitted: FittedModel, design: Design) -> Floats:
            return summary(fitted.predictor(design, effects))

        given = Input(factors=factors)
        return self._each_row(X, given, compute, shape, **self._needs(effects))

    def _scored(
        self, predicted: Labels, X: Any, y: Any, sample_weight: Any
    ) -> tuple[Labels, Labels, Floats]:
        """Return the responses, predictions and weights of the rows that count."""
        frame = Frame(X, type(self).__name__)
        given = Input(y, sample_weight=sample_weight)
        require_fixed_order(vars(given))
        columns = _columns(frame, fitted_model(self))
        observed, source = read_response(frame, given, columns, self._leniency())
        return observed, predicted[source.rows], source.weights

    def _run(self, design: Design, previous: FittedModel | None) -> FittedModel:
        settings = Settings(
            tol=self.tol,
            max_iter=self.max_iter,
            verbose=self.verbose,
            alpha=float(self.alpha),
            restricted=self._is_restricted(design.family),
            n_points=read_points(self.n_quadrature_points),
            n_jobs=self.n_jobs,
        )
        return fit_design(design, settings, previous)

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
                "method_": fitted.method,
                "n_dropped_": columns.n_dropped,
                "optimality_gap_": getattr(fitted, "gap", np.inf),
                "n_quadrature_points_": fitted.approximation[0],
                "quadrature_converged_": getattr(fitted, "enough_points", True),
                "separated_": fitted.diagnostics.separated,
            }
        )

    def _coefficients(self, fitted: FittedModel) -> dict[str, Any]:
        columns = fitted.columns
        if not isinstance(columns, CompositeColumns):
            names = columns.coefficient_names[int(columns.intercept) :]
            return super()._coefficients(fitted) | {"coef_names_": names}
        values = fitted.fixed.coefficients[
            columns.owners[: len(columns.intercepts)] < columns.n_main
        ]
        if columns.curve:
            names = [*columns.chosen(None)]
            return {"intercept_": 0.0, "coef_": values, "coef_names_": names}
        first, table = columns.part(0), values.reshape(columns.n_main, -1)
        table = np.pad(
            table, [(int(columns.is_multinomial), 0), (1 - first.intercept, 0)]
        )
        found = table if columns.is_multinomial else table[0]
        names = first.coefficient_names[int(first.intercept) :]
        return {
            "intercept_": found[..., 0][()],
            "coef_": found[..., 1:],
            "coef_names_": names,
        }


def _by_factor(fitted: FittedModel, values: list) -> dict[str, Any]:
    names = (str(factor.name) for factor in fitted.columns.factors)
    return dict(zip(names, values, strict=True))


def _columns(frame: Frame, fitted: FittedModel) -> FormulaColumns:
    frame.find_by_name(fitted.columns.names, fitted.columns.named)
    return formula_of(fitted)
