"""What the estimators that climb to a local maximum under a family share."""

from sklearn.exceptions import ConvergenceWarning

from skmix._arguments import check_flag
from skmix._estimator.base import MixedModel
from skmix._estimator.doubts import Doubts
from skmix.exceptions import SeparationWarning
from skmix.families import Family


class SearchedModel(MixedModel):
    """Flags where a search ended, and knows when the next may start from there."""

    warm_start: bool

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_flag(self.warm_start, "warm_start")

    def _flag(self, doubts: Doubts, family: Family, *, no_maximum: bool) -> None:
        self.separated_ = doubts.raised(SeparationWarning)
        self.converged_ = not doubts.raised(ConvergenceWarning)
        self._no_maximum = no_maximum
        usable = not (self.separated_ or no_maximum)
        self._warm_for = [repr(family), *doubts.names] if usable else None

    def _can_start_warm(self, names: list[str], family: Family) -> bool:
        same_model = getattr(self, "_warm_for", None) == [repr(family), *names]
        return self.warm_start and same_model
