"""The base of the estimators that take one grouping factor and no formula."""

from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import numpy as np
from sklearn import get_config

from skmix._estimators import dask_frames
from skmix._estimators.base import ROUTED, MixedModel
from skmix._model.design import Design
from skmix._model.distributed.futures import find_client
from skmix._model.distributed.partitions import load_in_memory
from skmix._model.fitted import FittedModel
from skmix._model.frame import Frame, is_dask_frame
from skmix._model.reading import Input, read_design, read_training_design
from skmix._model.roles import ColumnRoles
from skmix._model.row_order import require_fixed_order
from skmix.families import Family

_Fitted = TypeVar("_Fitted", bound=FittedModel)


class OneFactorModel(MixedModel[_Fitted]):
    """An estimator that takes its groups from ``group_column`` or from ``groups``."""

    group_column: Any
    row_effects: bool
    _takes_dask: ClassVar[bool] = False

    # scikit-learn 1.6's default scorer reads this, and not `get_metadata_routing`.
    __metadata_request__score: ClassVar = {"groups": True}

    def get_metadata_routing(self) -> Any:
        """Get the metadata routing of this estimator.

        Unless a ``set_*_request`` method has said otherwise, ``groups`` is requested
        when there is no ``group_column`` and declined when there is one, so that
        groups meant for a cross-validation splitter do no harm.

        Returns
        -------
        MetadataRequest
            The routing information.
        """
        routing = super().get_metadata_routing()
        for method in ROUTED:
            request = getattr(routing, method)
            asked = request.requests.get("groups", False)
            if asked is None or (asked is True and method == "score"):
                request.add_request(param="groups", alias=self.group_column is None)
        return routing

    def _read_training(
        self, X: Any, given: Input, family: Family, *, binary: bool
    ) -> Design:
        if self._takes_dask and is_dask_frame(X):
            if client := find_client():
                return dask_frames.read_training_design(
                    self, client, X, given, family, binary=binary
                )
            X, arguments = load_in_memory(X, vars(given))
            given = Input(**arguments)
        frame = Frame(X, type(self).__name__)
        require_fixed_order(vars(given))
        return read_training_design(frame, given, vars(self), family, binary=binary)

    def _read(
        self, frame: Frame, given: Input, fitted: _Fitted, **needs: bool
    ) -> Design:
        columns = fitted.columns
        assert isinstance(columns, ColumnRoles)
        frame.expect(columns.names, columns.named)
        needs.pop("spread", None)  # the slopes are features, and so are always read
        return read_design(frame, given, columns, fitted.family, **needs)

    def _configured(self) -> _Fitted:
        fitted, names = super()._configured(), vars(self).get("feature_names_in_")
        columns = replace(fitted.columns, named=names is not None)
        columns = columns if names is None else replace(columns, names=list(names))
        effects = replace(fitted.term.effects, groups=np.asarray(vars(self)["groups_"]))
        terms = (replace(fitted.term, effects=effects),)
        return replace(fitted, columns=columns, terms=terms)

    def _check_arguments(self) -> None:
        super()._check_arguments()
        if self.row_effects and self.group_column is not None:
            raise ValueError(
                "row_effects=True makes each row a group, so group_column must be None."
            )

    def _attributes(self, fitted: _Fitted) -> dict[str, Any]:
        effects = fitted.term.effects
        return super()._attributes(fitted) | {
            "groups_": effects.groups,
            "random_effects_": effects.mean,
            "random_effects_sd_": effects.sd,
        }

    def _groups_to_score(self, groups: Any) -> Any:
        """Drop groups that were routed here in spite of a group column."""
        routed = get_config()["enable_metadata_routing"]
        return None if routed and self.group_column is not None else groups
