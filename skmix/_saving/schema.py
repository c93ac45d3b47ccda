"""The saved form of a fitted model: format 3.

Each record is saved as ``{"record": tag, name: value, ...}``, holding only arrays,
plain containers, other records and a `Family`. So a pickle names no private class.
Values are in the user's units, and each field is described where its class is. No
solver's state is saved, except a two-variance model's rotated rows: they replace
matrices that can be far larger, and a decomposition that can take minutes.

Write ``saved:field`` where a field has been renamed. Any other change to this table
needs a new format and a migration.
"""

from typing import Any

from skmix._engines.boosting.descent import Line
from skmix._engines.boosting.engine import Part
from skmix._engines.boosting.given import Clones
from skmix._engines.boosting.learner import Learner
from skmix._engines.boosting.trees import Forest
from skmix._engines.composite.engine import CompositeFit
from skmix._engines.mixture.algorithms import MixtureSettings
from skmix._engines.mixture.arrays import Domain
from skmix._engines.mixture.engine import MixtureFit
from skmix._engines.mixture.parametrisation import Mixture
from skmix._engines.multilevel.generalised_engine import GeneralisedFit
from skmix._engines.multilevel.hierarchy import Hierarchy
from skmix._engines.multilevel.joint import JointPosterior, NestedPosterior
from skmix._engines.multilevel.linear_engine import LinearFit
from skmix._engines.normal_effects.posterior import Posterior
from skmix._engines.quadrature.engine import QuadratureFit
from skmix._engines.scaling import Scaling
from skmix._engines.two_variance.criterion import Criterion, Prior
from skmix._engines.two_variance.effects import Effects
from skmix._engines.two_variance.engine import TwoVarianceFit
from skmix._engines.two_variance.inference import Solution
from skmix._engines.two_variance.matrices import KnownCovariance
from skmix._engines.two_variance.problem import FixedBasis
from skmix._engines.two_variance.rotation import Rotated
from skmix._model.design import Design, RandomTerm
from skmix._model.diagnostics import Diagnostics, Finding
from skmix._model.effect_shape import EffectShape
from skmix._model.features import Features
from skmix._model.fingerprint import Fingerprint
from skmix._model.fitted import (
    Averages,
    FittedTerm,
    FixedEffects,
    Parameters,
    RandomEffects,
    SmallSample,
)
from skmix._model.formula.columns import FormulaColumns, Grouping
from skmix._model.formula.composite import CompositeColumns
from skmix._model.formula.curve import Curve
from skmix._model.formula.expressions import Expression
from skmix._model.formula.terms import Term
from skmix._model.formula.training_summary import Nest, TrainingSummary
from skmix._model.formula.variables import Variable
from skmix._model.roles import ColumnRoles
from skmix._model.signature import Signature
from skmix.families._ordinal import Ordinal

_FIT = (
    "columns family parameters fixed terms diagnostics log_likelihood "
    "n_free n_rows design signature averages "
)
_NORMAL = _FIT + (
    "blocks aliased_effects n_points enough_points quadrature_error other_maxima "
    "mean_variance scale least_dispersion alpha tol max_iter "
)
_FORMULA = (
    "names named intercept classes formula variables fixed groupings response "
    "offsets trials precision moments n_dropped levels "
)
SCHEMA: dict[str, tuple[type, str]] = {
    "columns": (
        ColumnRoles,
        "names named group offset trials variance random slopes intercept "
        "random_intercept covariance given classes n_dropped",
    ),
    "formula": (FormulaColumns, _FORMULA),
    "composite formula": (
        CompositeColumns,
        _FORMULA
        + "predictors n_main formulas term_owners n_known slope_owners curve shape",
    ),
    "curve": (Curve, "tree parameters covariates"),
    "effect shape": (EffectShape, "name table rates"),
    "composite fit": (
        CompositeFit,
        _NORMAL + "joint restricted units typical_dispersion vanished quantiles",
    ),
    "expression": (Expression, "name code columns states checksums"),
    "variable": (Variable, "expression levels full contrasts reduced logical shares"),
    "term": (Term, "variables parts"),
    "grouping": (Grouping, "name labels intercept slopes blocks structures"),
    "moments": (TrainingSummary, "typical pairs nests offsets means root"),
    "nest": (Nest, "variables occupied"),
    "design": (
        Design,
        "columns family y features terms offset weights trials variances",
    ),
    "random term": (
        RandomTerm,
        "factor labels codes grouped intercept slopes blocks structures",
    ),
    "ordinal family": (Ordinal, "link levels shares"),
    "parameters": (Parameters, "names blocks values covariance positive"),
    "fixed effects": (
        FixedEffects,
        "intercept coefficients aliased error_root undetermined small_sample",
    ),
    "small sample": (SmallSample, "root slopes inflation"),
    "averages": (Averages, "fixed_variance response row_variance"),
    "fitted term": (FittedTerm, "effects grouped sizes posterior"),
    "random effects": (RandomEffects, "groups mean sd"),
    "diagnostics": (
        Diagnostics,
        "converged singular separated no_maximum n_iter unbounded unidentified "
        "findings",
    ),
    "finding": (Finding, "kind message"),
    "signature": (
        Signature,
        "family response fixed offset rank grouping effects n_covariances "
        "criterion setting fingerprint blocks others",
    ),
    "fingerprint": (
        Fingerprint,
        "n_rows grouped order partition projections pairs pairs_by_group",
    ),
    "quadrature fit": (QuadratureFit, _NORMAL),
    "linear fit": (LinearFit, _NORMAL + "joint restricted"),
    "generalised fit": (GeneralisedFit, _NORMAL + "joint outer_points"),
    "joint posterior": (
        JointPosterior,
        "scalings counts gains couplings order sizes dense",
    ),
    "nested posterior": (
        NestedPosterior,
        "scalings counts gains couplings order sizes dense nesting",
    ),
    "hierarchy": (Hierarchy, "roots above parents loadings n_shared pairs"),
    "normal posterior": (Posterior, "root modes means covariances mode_derivatives"),
    "mixture fit": (
        MixtureFit,
        _FIT + "mixture at_infinity domain max_gradient center joint_covariance "
        "support_moves support_variances other_maxima plateaus scanned scale "
        "settings",
    ),
    "mixture": (Mixture, "params support weights"),
    "mixture domain": (Domain, "low high points"),
    "mixture settings": (MixtureSettings, "algorithm tol max_iter limit only_finite"),
    "two-variance fit": (
        TwoVarianceFit,
        _FIT + "known free restricted has_prior held identified ratio maxima gap "
        "effective_df typical_variance share rounding matrix_signature solution",
    ),
    "two-variance effects": (Effects, "means variances mean_derivatives explained"),
    "known covariance": (KnownCovariance, "covariance null_space levels factor error"),
    "two-variance solution": (Solution, "basis criterion maxima coefficients"),
    "fixed basis": (FixedBasis, "scaling n_shown free shift rounding"),
    "scaling": (Scaling, "intercept center transform"),
    "two-variance criterion": (
        Criterion,
        "data restricted prior log_scale rounding held",
    ),
    "rotated rows": (Rotated, "rows eigenvalues counts log_determinant"),
    "inverse-gamma priors": (Prior, "c d"),
    "learner": (Learner, "features clones parts n_folds spread within scale n_trees"),
    "features": (Features, "names kinds marks scales n_bins"),
    "clones": (Clones, "estimators encoded"),
    "part": (Part, "step effect"),
    "line": (Line, "coefficients"),
    "forest": (Forest, "features sides leaves"),
}
_TAGS = {cls: tag for tag, (cls, _) in SCHEMA.items()}


def flatten(value: Any) -> Any:
    """Turn records into plain containers."""
    if type(value) is tuple:
        return tuple(map(flatten, value))
    if (tag := _TAGS.get(type(value))) is None:
        return value
    return {"record": tag} | {
        name: flatten(getattr(value, field)) for name, field in _fields(tag)
    }


def rebuild(value: Any) -> Any:
    """Invert `flatten`."""
    if type(value) is tuple:
        return tuple(map(rebuild, value))
    # A dict by the user's column names may have this key too, but never with text.
    if not (isinstance(value, dict) and isinstance(tag := value.get("record"), str)):
        return value
    return SCHEMA[tag][0](
        **{field: rebuild(value[name]) for name, field in _fields(tag)}
    )


def _fields(tag: str) -> list[tuple[str, str]]:
    entries = (entry.split(":") for entry in SCHEMA[tag][1].split())
    return [(names[0], names[-1]) for names in entries]
