"""The method ``update_effects``."""

from typing import Any, Self

from numpy.typing import ArrayLike

from skmix._engines.updating.records import updated
from skmix._estimators import method_docs as docs
from skmix._estimators.base import read_rows
from skmix._model.design import Design
from skmix._model.fitted import FittedModel
from skmix._model.formula.rows import NoRowsError
from skmix._model.reading import Input
from skmix._utils.docstrings import documented

_OF_GROUPS = "groups_", "random_effects_", "random_effects_sd_", "random_modes_"


class UpdatesEffects:
    """An estimator whose groups' effects can learn from further rows."""

    _fit_record: FittedModel

    @documented(docs.ROWS)
    def update_effects(
        self, X: Any, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Add new rows to the effects of known and new groups, without refitting.

        The fixed part and the variances stay, and no training rows are needed. Each
        effect allows for what is known of the other factors. Give a row only once.

        For a Gaussian response with one factor or nested ones, the result is exact:
        that of all rows so far, under the fit's parameters. Otherwise it is close.

        Returns
        -------
        self : object
            The estimator, changed in place. If this fails, it stays as it was.
        """
        try:
            design = self._observed(X, Input(y, sample_weight=sample_weight))
        except NoRowsError:
            return self
        fitted = updated(self._fit_record, design)
        new = self._attributes(fitted)  # type: ignore[attr-defined]
        vars(self).update(
            {k: new[k] for k in _OF_GROUPS if k in new}, _fit_record=fitted
        )
        return self

    def _observed(self, X: Any, given: Input) -> Design:
        """Read rows with their responses."""
        return read_rows(self, X, given)  # type: ignore[arg-type]
