"""A formula for a model with several linear predictors for a row.

All predictors share one table of variables. Their columns stand side by side in the
fixed design, each intercept as a column of ones, and so do their effects within each
grouping factor. Every column has an *owner* among the row's *inputs*: the predictors,
and then any covariates of a curve. The fixed design ends with the *known* columns,
which are added to their owner without a coefficient: offsets, and those covariates.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from skmix._model.columns import Factor
from skmix._model.effect_shape import EffectShape
from skmix._model.formula.columns import FormulaColumns
from skmix._model.formula.curve import Curve
from skmix._model.formula.terms import Term
from skmix._utils.linalg import block_diagonal
from skmix._utils.messages import listing
from skmix._utils.typing import Floats, Ints, Mask
from skmix.families import Family, Gaussian


@dataclass(frozen=True, kw_only=True)
class CompositeColumns(FormulaColumns):
    """Its last variable is the constant 1."""

    # The main predictor is "". Those for the mean come first: it, or a curve's
    # parameters, or each class but the first. Then "zero" and "dispersion".
    predictors: tuple[str, ...]
    n_main: int
    formulas: tuple[str, ...]  # each predictor's own
    term_owners: tuple[int, ...]  # for each fixed term
    n_known: int  # the fixed terms without a coefficient
    slope_owners: tuple[tuple[int, ...], ...]  # for each term of each grouping
    curve: Curve | None = None
    shape: EffectShape | None = None  # of the only factor's effects

    def place(self, name: str) -> int | None:
        """Return the position of the predictor "zero" or "dispersion", if it has it."""
        further = self.predictors[self.n_main :]
        return self.n_main + further.index(name) if name in further else None

    @property
    def is_multinomial(self) -> bool:
        """Whether its predictors are the log odds of classes."""
        return self.classes is not None and len(self.classes) > 2

    @cached_property
    def n_plain_inputs(self) -> int:
        """The number of predictors and covariates."""
        return len(self.predictors) + len(self.curve.covariates if self.curve else ())

    @cached_property
    def shaped_inputs(self) -> Ints:
        """The positions among the inputs of z, σ and v, shape (3, d) or (3, 0)."""
        d = len(self.effect_owners[0]) if self.shape else 0
        return self.n_plain_inputs + np.arange(3 * d).reshape(3, d)

    def inputs(self, features: Floats, offset: Any, coefficients: Floats) -> Floats:
        """Return every input without random effects, (n_inputs, n_rows)."""
        weights = np.zeros(
            (self.n_plain_inputs + self.shaped_inputs.size, len(self.owners))
        )
        known = np.ones(len(self.owners) - len(coefficients))
        weights[self.owners, np.arange(len(self.owners))] = np.r_[coefficients, known]
        values = weights @ features.T
        values[0] += offset
        return values

    @cached_property
    def owners(self) -> Ints:
        """The owner of each column of the fixed design."""
        return self._per_column(self.fixed, self.term_owners)

    @cached_property
    def effect_owners(self) -> list[Ints]:
        """The owner of each effect, factor by factor."""
        pairs = zip(self.groupings, self.slope_owners, strict=True)
        return [self._per_column(g.slopes, owners) for g, owners in pairs]

    @cached_property
    def active(self) -> list[int]:
        """The predictors that have random effects."""
        return sorted({k for owners in self.slope_owners for k in owners})

    @cached_property
    def intercepts(self) -> Mask:
        """Which coefficients are intercepts."""
        flags = tuple(map(self._is_constant, self.fixed))
        return self._per_column(self.fixed, flags)[: len(self.coefficient_names)] > 0

    @cached_property
    def coefficient_names(self) -> list[str]:
        """The names of the fixed effects of all predictors."""
        stop = len(self.fixed) - self.n_known
        return self._prefixed(self.fixed[:stop], self.term_owners[:stop])

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        """The random effects of all predictors."""
        return tuple(
            Factor(g.name, self._prefixed(g.slopes, owners), g.blocks, g.structures)
            for g, owners in zip(self.groupings, self.slope_owners, strict=True)
        )

    def parameter_names(self, family: Family) -> list[str]:
        """Name the coefficients, each factor's entries of Σ, and the family's own."""
        names = super(FormulaColumns, self).parameter_names(family)
        first = len(self.coefficient_names) + sum(
            len(f.entries[0]) for f in self.factors
        )
        if self.place("dispersion") is not None:
            del names[first]
        elif type(family) is Gaussian:
            names[first] = "var(residual)"
        return names

    def chosen(self, predictor: Any) -> dict[str, int]:
        """Return the coefficients that ``predictor=`` picks, by name."""
        owners = self.owners[: len(self.coefficient_names)]
        if predictor is None:
            mask, cut = owners < self.n_main, 0
        else:
            mask, cut = owners == self.locate(predictor), len(f"{predictor}: ")
        return {
            self.coefficient_names[k][cut:]: k for k in np.flatnonzero(mask).tolist()
        }

    def locate(self, predictor: Any) -> int:
        """Return the position of the predictor that a user names."""
        if not str(predictor) or str(predictor) not in self.predictors:
            known = listing(filter(None, self.predictors))
            raise ValueError(
                f"predictor must be None{f' or one of {known}' * bool(known)}; got "
                f"{predictor!r}."
            )
        return self.predictors.index(str(predictor))

    def parts(self, predictor: Any) -> list[tuple[str, FormulaColumns, Any]]:
        """Return one predictor, or those of the mean. Classes share their terms."""
        owners = range(self.n_main) if predictor is None else [self.locate(predictor)]
        prefixed = self.curve is not None and predictor is None
        return [
            (f"{self.predictors[k]}: " * prefixed, self.part(k), self.positions(k))
            for k in owners
        ]

    def part(self, owner: int) -> FormulaColumns:
        """Return one predictor's fixed effects, as a formula of their own."""
        stop = len(self.fixed) - self.n_known
        terms = [
            t
            for t, k in zip(self.fixed[:stop], self.term_owners, strict=False)
            if k == owner
        ]
        intercept = bool(terms) and self._is_constant(terms[0])
        own = self.positions(owner)[int(intercept) :]
        moments = self.moments and replace(
            self.moments, means=self.moments.means[own], root=self.moments.root[:, own]
        )
        fields = {k: getattr(self, k) for k in FormulaColumns.__dataclass_fields__}
        return replace(
            FormulaColumns(**fields),
            intercept=intercept,
            fixed=tuple(terms[int(intercept) :]),
            groupings=(),
            moments=moments,
        )

    def positions(self, owner: int) -> Ints:
        """Return the positions of one predictor's coefficients."""
        return np.flatnonzero(self.owners[: len(self.coefficient_names)] == owner)

    def aliases(self, dropped: Mask) -> Floats:
        """Return a null vector of its predictor for each dropped coefficient."""
        each = (
            (self.part(k), dropped[self.positions(k)])
            for k in range(len(self.predictors))
        )
        return block_diagonal([part.aliases(own) for part, own in each])

    def _is_constant(self, term: Term) -> bool:
        return term.variables == (len(self.variables) - 1,)

    def _per_column(self, terms: tuple[Term, ...], owners: tuple[int, ...]) -> Ints:
        widths = [term.width(self.variables) for term in terms]
        return np.repeat(np.array(owners, dtype=np.intp), widths)

    def _prefixed(self, terms: tuple[Term, ...], owners: tuple[int, ...]) -> list[str]:
        return [
            f"{self.predictors[k]}: {name}" if self.predictors[k] else name
            for term, k in zip(terms, owners, strict=True)
            for name in (
                ["intercept"]
                if self._is_constant(term)
                else self._column_names((term,))
            )
        ]
