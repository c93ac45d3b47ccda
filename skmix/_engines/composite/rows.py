"""The scaled arrays of a model with several predictors.

Each predictor's columns are whitened on their own, to a root mean square of one *unit*
of that predictor, and so are its effects within each block of Σ.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any, Self

import numpy as np

from skmix._engines.composite.density import Density, GivenDispersion
from skmix._engines.normal_effects.covariance import Parts
from skmix._engines.normal_effects.parametrisation import (
    RIDGE_PER_ALPHA,
    Parametrisation,
    scale_effects,
)
from skmix._engines.normal_effects.rows import ScaledRows
from skmix._engines.response import Response
from skmix._engines.scaling import Scaling, whiten
from skmix._model.design import Design
from skmix._model.formula.composite import CompositeColumns
from skmix._utils.linalg import block_diagonal
from skmix._utils.typing import Floats, Ints
from skmix.families._declaration import CAUTIOUS_STEP
from skmix.families._distribution import Distribution


def columns_of(design: Design) -> CompositeColumns:
    """Return the columns of a design with several predictors."""
    assert isinstance(design.columns, CompositeColumns)
    return design.columns


def keeps_linearity(columns: CompositeColumns) -> bool:
    """Tell whether all that is added is a dispersion formula without random terms."""
    alone = columns.predictors == ("", "dispersion") and columns.shape is None
    return alone and 1 not in columns.active


def row_distribution(columns: CompositeColumns, family: Any) -> Distribution:
    """Return what is still true of a family, with the parameters that are left."""
    found = Distribution.of(family)
    declared = found.declared
    if declared and not keeps_linearity(columns):
        declared = replace(declared, safe_step=CAUTIOUS_STEP)
    parameters = found.parameters[columns.place("dispersion") is not None :]
    return replace(found, declared=declared, parameters=parameters)


def response_of(columns: CompositeColumns, family: Any, plain: Response) -> Response:
    """Carry the units of a family's parameters over from a model of one predictor."""
    distribution = row_distribution(columns, family)
    if columns.place("dispersion") is not None:
        return GivenDispersion(distribution)
    return replace(plain, distribution=distribution, unit=1.0, level=0.0)


def part_features(design: Design, owner: int) -> tuple[Floats, bool]:
    """Return one predictor's features without its intercept, and if it has one."""
    columns = columns_of(design)
    intercept = columns.part(owner).intercept
    return design.features[:, columns.positions(owner)[int(intercept) :]], intercept


@dataclass(frozen=True)
class CompositeParametrisation(Parametrisation):
    """The scalings of all predictors, joined."""

    columns: CompositeColumns = None  # type: ignore[assignment]
    units: Floats = None  # type: ignore[assignment]

    @classmethod
    def of(
        cls, design: Design, response: Response, units: Floats, alpha: float
    ) -> Self:
        """Scale the columns of the training rows, given each predictor's unit."""
        columns, parts = columns_of(design), []
        for k, unit in enumerate(units):
            features, intercept = part_features(design, k)
            ridge = RIDGE_PER_ALPHA * alpha
            scaling = whiten(features, design.weights, intercept=intercept, ridge=ridge)
            parts.append(scaling.to_user * unit)
        transform, random = block_diagonal(parts), []
        for term, owners in zip(design.terms, columns.effect_owners, strict=True):
            # Columns may not be mixed across predictors, nor under a copula.
            block_of = np.repeat(np.arange(len(term.blocks)), term.blocks)
            apart = np.arange(len(owners)) if columns.shape else owners
            runs = [
                (b, len([*run]))
                for (b, _), run in groupby(zip(block_of, apart, strict=True))
            ]
            structures = tuple(term.structures[b] for b, _ in runs if term.structures)
            alone = replace(
                term, blocks=tuple(d for _, d in runs), structures=structures
            )
            scaling = scale_effects(design, alone)
            random.append(
                replace(scaling, transform=scaling.transform * units[owners, None])
            )
        fixed = Scaling(False, np.zeros(len(transform)), transform)
        model = cls.assemble(design, response, fixed, random, alpha)
        return replace(model, columns=columns, units=units)

    @cached_property
    def owners(self) -> Ints:
        """The predictor of each of the solver's coefficients."""
        return self.columns.owners[np.flatnonzero(~self.fixed.aliased)]

    @property
    def penalty(self) -> Floats:
        """The ridge on all slopes. Those of classes are measured from their mean."""
        slopes = self.fixed.transform[~self.columns.intercepts]
        gram = slopes.T @ slopes
        if self.columns.is_multinomial:
            total = slopes.reshape(self.columns.n_main, -1, len(gram)).sum(axis=0)
            gram -= total.T @ total / (1 + self.columns.n_main)
        return self.alpha * gram


@dataclass(frozen=True, kw_only=True)
class CompositeRows(ScaledRows):
    """Its features are the solver's fixed columns, and then each input's known part.

    Those columns and the random ones are in the units of their owners.
    """

    columns: CompositeColumns
    owners: Ints  # of the fixed columns
    effect_owners: Ints  # the inputs to which the random columns belong
    units: Floats  # of every input
    # Under a copula: the effects that are kept, and their SDs for a unit row of Λ.
    shaped: Ints
    sd_units: Floats

    @classmethod
    def for_fit(cls, design: Design, model: Parametrisation) -> Self:
        """Return the solver's arrays for the training rows."""
        assert isinstance(model, CompositeParametrisation)
        p, kept = len(model.fixed.transform), ~model.aliased_effects
        fixed = model.fixed.apply(design.features[:, :p]) / model.units[model.owners]
        rows = cls.at(
            design, model.response, model.units, np.zeros(p), model.to_effects, kept
        )
        features = np.column_stack([fixed, rows.features])
        return replace(
            rows, features=features, owners=model.owners, penalty=model.penalty
        )

    @classmethod
    def at(
        cls,
        design: Design,
        response: Response,
        units: Floats,
        coefficients: Floats,
        to_effects: Floats,
        kept: Any,
    ) -> Self:
        """Return any rows at given coefficients, for effects in some coordinates."""
        columns = columns_of(design)
        known = columns.inputs(design.features, design.offset, coefficients)
        slopes = np.hstack([known.T[:, :0], *(term.slopes for term in design.terms)])
        owners = np.concatenate([np.zeros(0, np.intp), *columns.effect_owners])[kept]
        every = np.r_[units, np.ones(len(known) - len(units))]
        shaped = np.flatnonzero(kept) if columns.shape else np.zeros(0, np.intp)
        sd_units = np.diag(to_effects[shaped][:, : len(shaped)])
        if columns.shape:
            z, _, latent = columns.shaped_inputs
            known[z], owners = slopes.T, latent[shaped]
            every[owners], slopes = sd_units, np.ones_like(slopes)
        plain = ScaledRows.of(
            design, response, slopes @ to_effects / every[owners], design.offset
        )
        return cls(
            **vars(replace(plain, features=known.T)),
            columns=columns,
            owners=np.zeros(0, np.intp),
            effect_owners=owners,
            units=every,
            shaped=shaped,
            sd_units=sd_units,
        )

    def fixed(self, rows: Ints | None = None) -> Floats:
        """Return rows of the solver's fixed columns."""
        return self.features[slice(None) if rows is None else rows, : len(self.owners)]

    @cached_property
    def active(self) -> tuple[int, ...]:
        """The inputs that have effects."""
        return tuple(np.unique(self.effect_owners).tolist())

    @cached_property
    def free(self) -> tuple[int, ...]:
        """Those, and then the other inputs that depend on parameters."""
        others = {*self.owners.tolist(), *self._sds.tolist()} - {*self.active}
        return self.active + tuple(sorted(others))

    @property
    def predictors_of_effects(self) -> Ints:
        """The predictor to which each effect is added in the end."""
        shaped = self.columns.shape is not None
        return (
            self.columns.effect_owners[0][self.shaped] if shaped else self.effect_owners
        )

    @property
    def effect_places(self) -> Ints:
        """The position of each effect's owner among the active inputs."""
        return np.searchsorted(self.active, self.effect_owners)

    @cached_property
    def fixed_places(self) -> Ints:
        """The position of each coefficient's owner among the free inputs."""
        return np.array([*map(self.free.index, self.owners)], dtype=np.intp)

    def density(self, rows: Any, weights: Floats) -> Density:
        """Return the density of some rows, as yet at no parameters."""
        trials = 1.0 if self.trials is None else self.trials[rows]
        passive = self.free[len(self.active) :]
        return Density(
            self.columns,
            self.response,
            self.y[rows],
            trials,
            weights,
            self.active,
            passive,
            self.units,
        )

    def place(self, density: Density, features: Floats, parts: Parts) -> Density:
        """Put a density at some parameters, given its rows' features along axis 0."""
        (coefficients, cholesky, s), p = parts, len(self.owners)
        base = list(features[p:])
        for k in np.unique(self.owners):
            own = np.flatnonzero(self.owners == k)
            span = slice(own[0], own[-1] + 1)
            base[k] = base[k] + np.tensordot(
                self.units[k] * coefficients[span], features[span], 1
            )
        if self.columns.shape:
            for k in self.columns.shaped_inputs[1:].ravel():
                base[k] = 0.0
            sds = self.sd_units * np.linalg.norm(cholesky, axis=1)
            for k, sd in zip(self._sds, sds, strict=True):
                base[k] = sd
        return replace(density, base=tuple(base), s=s)

    def gradient(
        self, fixed: Floats, slopes: Floats, cholesky: Floats, in_cholesky: Floats
    ) -> Parts:
        """Turn the rows' slopes in the free quantities into those in the parameters."""
        slopes, p = (
            slopes.reshape(len(slopes), np.prod(slopes.shape[1:])),
            len(self.owners),
        )
        flat = fixed.reshape(p, slopes.shape[1])
        in_fixed = (flat @ slopes.T)[np.arange(p), self.fixed_places]
        totals = slopes.sum(axis=1)
        if self.columns.shape:
            rates = totals[[*map(self.free.index, self._sds)]] * self.sd_units
            lengths = np.maximum(np.linalg.norm(cholesky, axis=1), 1e-100)
            in_cholesky = in_cholesky + (rates / lengths)[:, None] * cholesky
        return in_fixed, in_cholesky, totals[len(self.free) :]

    @property
    def _sds(self) -> Ints:
        return self.columns.shaped_inputs[1, self.shaped]
