"""The base of the built-in families, which gives each of them all of its links.

A family writes its density f once, in the predictor θ of its own link. Under another
link θ is a function of η, and the chain rule gives the derivatives of f(θ(η)).
The dispersion may be an array that broadcasts against y and θ.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import fields
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np

from skmix._utils.arguments import check_option
from skmix._utils.typing import Floats
from skmix.families._base import Family, Triple
from skmix.families._declaration import Declaration
from skmix.families._links import LINKS, Link
from skmix.families._special import compose


class DeclaredFamily(Family):
    """A frozen dataclass with the field ``link``."""

    _declaration: ClassVar[Declaration]
    link: str

    def __post_init__(self) -> None:
        check_option(self.link, "link", list(self._declaration.links))
        for name in (parameter.name for parameter in self._declaration.parameters):
            value = getattr(self, name, None)
            if not (value is None or (isinstance(value, Real) and float(value) > 0)):
                raise ValueError(f"{name} must be None or above 0; got {value!r}.")

    def __repr__(self) -> str:
        if "__dataclass_fields__" not in vars(type(self)):
            return super().__repr__()
        given = ((f.name, getattr(self, f.name), f.default) for f in fields(self))  # type: ignore[arg-type]
        settings = (
            f"{name}={value!r}" for name, value, usual in given if value != usual
        )
        return f"{type(self).__name__}({', '.join(settings)})"

    def log_density(
        self, y: Floats, eta: Floats, trials: Any, dispersion: float
    ) -> Floats:
        """Return the log density or log probability of y, with every constant."""
        if self._has_own_link:
            return self._log_density(y, eta, trials, dispersion)
        theta, valid = self._own_predictor(eta)
        return np.where(valid, self._log_density(y, theta, trials, dispersion), -np.inf)

    def derivatives(
        self, y: Floats, eta: Floats, trials: Any, dispersion: float
    ) -> Triple:
        """Return the first three derivatives of the log density in ``eta``."""
        if self._has_own_link:
            return self._derivatives(y, eta, trials, dispersion)
        theta, inner = self._chain(eta)
        return compose(self._derivatives(y, theta, trials, dispersion), inner)

    def dispersion_derivatives(
        self, y: Floats, eta: Floats, trials: Any, dispersion: float
    ) -> Triple:
        """Differentiate the log density and its first two derivatives in dispersion."""
        exact = getattr(self, "_dispersion_derivatives", None)
        inherited = self._keeps("dispersion_derivatives")
        if exact is None or (inherited and not self._keeps("log_density", "mean")):
            return super().dispersion_derivatives(y, eta, trials, dispersion)
        [terms] = self._in_eta(lambda t: [exact(y, t, trials, dispersion)], eta)
        return terms[0], terms[1], terms[2]

    def mean(self, eta: Floats) -> Floats:
        """Return the expected response."""
        return LINKS[self.link].mean(eta)

    def sample(
        self, eta: Floats, trials: Any, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        """Draw one response for each ``eta``, with a NumPy generator."""
        theta, valid = self._own_predictor(eta)
        if not np.all(valid):
            raise ValueError(
                f"{self} has no distribution at a linear predictor of "
                f"{np.asarray(eta)[~valid][0]:.3g}. The log link has one everywhere."
            )
        draws = np.asarray(self._sample(theta, trials, dispersion, rng))
        # A subclass that inherits this method must have kept the density.
        if self._keeps("sample") and not self._keeps("log_density"):
            arguments = draws, eta, trials, dispersion
            with np.errstate(all="ignore"):
                own = DeclaredFamily.log_density(self, *arguments)
                if not np.allclose(self.log_density(*arguments), own):
                    return super().sample(eta, trials, dispersion, rng)
        return draws

    @abstractmethod
    def _log_density(
        self, y: Floats, theta: Floats, trials: Any, dispersion: float
    ) -> Floats:
        """Return f."""

    @abstractmethod
    def _derivatives(
        self, y: Floats, theta: Floats, trials: Any, dispersion: float
    ) -> Triple:
        """Return its first three derivatives in θ."""

    @abstractmethod
    def _sample(
        self, theta: Floats, trials: Any, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        """Draw one response for each θ."""

    @abstractmethod
    def _variance(self, mean: Floats, trials: Any, dispersion: float) -> Floats:
        """Return the variance of y at a mean."""

    @abstractmethod
    def _cdf(self, y: Floats, theta: Floats, trials: Any, dispersion: float) -> Floats:
        """Return P(Y <= y)."""

    def _further_derivatives(
        self, y: Floats, theta: Floats, trials: Any, dispersion: float, order: int
    ) -> Sequence[Sequence[Floats]]:
        """Differentiate f, f' and f'', up to ``order``, in each further parameter.

        Those are the declared ones beside the dispersion. If a family returns nothing,
        differences are taken.
        """
        return ()

    def _mean_curve(self, dispersion: float) -> Link:
        """Return the map from η to the expected response, which is usually the link."""
        return LINKS[self.link]

    def _value(self, name: str) -> float | None:
        """Return a further parameter's value, or None if it is to be estimated."""
        return getattr(self, name)  # type: ignore[no-any-return]

    def _at(self, values: Mapping[str, float]) -> Self:
        """Return the family with some values for its further parameters."""
        family = copy(self)
        for name, value in values.items():
            object.__setattr__(family, name, value)
        return family

    def _in_eta(
        self, in_theta: Callable[[Floats], Sequence[Sequence[Floats]]], eta: Floats
    ) -> Sequence[Sequence[Floats]]:
        """Carry some changes of f, f' and f'' from θ to η."""
        if self._has_own_link:
            return in_theta(eta)
        theta, (a, b, _) = self._chain(eta)
        return [
            [f[0], *(v * a for v in f[1:2]), *(v * a**2 + f[1] * b for v in f[2:])]
            for f in in_theta(theta)
        ]

    def _keeps(self, *methods: str) -> bool:
        """Tell whether no subclass, mixin or instance has replaced some methods."""
        return all(
            getattr(getattr(self, name), "__func__", None) is vars(DeclaredFamily)[name]
            for name in methods
        )

    @property
    def _has_own_link(self) -> bool:
        return self.link == self._declaration.links[0] or self.link not in LINKS

    def _mean(self, theta: Floats) -> Floats:
        """Return the mean at θ, by `mean` if a subclass may have replaced it."""
        return self.mean(theta) if self._has_own_link else self._own_link.mean(theta)

    @property
    def _own_link(self) -> Link:
        return LINKS[self._declaration.links[0]]

    @np.errstate(all="ignore")
    def _own_predictor(self, eta: Floats) -> tuple[Floats, Any]:
        """Return θ, and whether η gives a mean that the family can have."""
        if self._has_own_link:
            return eta, True
        theta = self._own_link.predictor(LINKS[self.link].mean(eta))
        return np.where(valid := np.isfinite(theta), theta, 0), valid

    @np.errstate(all="ignore")
    def _chain(self, eta: Floats) -> tuple[Floats, Triple]:
        """Return θ and its derivatives in η, which are 0 where there is no mean."""
        theta, valid = self._own_predictor(eta)
        mean, own = LINKS[self.link].derivatives(eta), self._own_link.derivatives(theta)
        a = mean[0] / own[0]
        b = (mean[1] - own[1] * a**2) / own[0]
        c = (mean[2] - 3 * own[1] * a * b - own[2] * a**3) / own[0]
        return theta, (
            np.where(valid, a, 0),
            np.where(valid, b, 0),
            np.where(valid, c, 0),
        )
