"""A fit that may be by restricted maximum likelihood (REML)."""

from abc import abstractmethod
from dataclasses import dataclass, replace

from skmix._engines.multilevel.record import MultilevelFit
from skmix._engines.normal_effects.settings import Settings
from skmix._model.design import Design
from skmix._solvers.rvm.surface import Profile


@dataclass(frozen=True, kw_only=True)
class RestrictableFit(MultilevelFit):
    """REML says nothing of the coefficients, so their profiles refit by ML."""

    restricted: bool

    @property
    def criterion(self) -> str:
        """What was maximised."""
        return "reml" if self.restricted else super().criterion

    @property
    def profiles_apart(self) -> bool:
        """Whether this is REML, which does not depend on the coefficients."""
        return self.restricted

    @abstractmethod
    def fit_again(self, design: Design, settings: Settings) -> "RestrictableFit":
        """Fit the same model with some settings, starting also from this fit."""

    def refit(self, design: Design) -> "RestrictableFit":
        """Fit the same model to other rows, starting also from this fit."""
        return self.fit_again(
            design, replace(self.settings, restricted=self.restricted)
        )

    def profile(self, depth: float, *, coefficients: bool) -> Profile | None:
        """Profile the variances under the criterion, and the coefficients under ML."""
        self.training_design("Profiling")
        if coefficients and self.restricted and not self.diagnostics.no_maximum:
            return self._by_ml().profile(depth, coefficients=True)
        return super().profile(depth, coefficients=coefficients)

    def unrestricted(self) -> tuple[float, bool]:
        """Return the maximum under ML in place of REML, and whether it was reached."""
        refit = self._by_ml() if self.restricted else self
        return refit.log_likelihood, refit.diagnostics.converged

    def _by_ml(self) -> "RestrictableFit":
        return self.fit_again(self.training_design("A refit by ML"), self.settings)
