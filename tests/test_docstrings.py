"""The docstrings that are completed from shared text describe their own estimator."""

import inspect
import re
import subprocess
import sys

import pytest

import skmix
from skmix._utils.docstrings import documented
from tests.support import SUBJECTS

FORMULAS = {
    "MixedEffectsRegressor": SUBJECTS["counts"],
    "MixedEffectsClassifier": SUBJECTS["logistic"],
}


def names_under(title, documented_object):
    text = inspect.getdoc(documented_object).partition(f"{title}\n{'-' * len(title)}")[
        2
    ]
    lines = re.findall(r"^\S.*", re.split(r"\n\w+\n---", text)[0], re.M)
    return [name for line in lines for name in line.split(" : ")[0].split(", ")]


def assert_described(model):
    cls = type(model)
    assert names_under("Parameters", cls) == list(inspect.signature(cls).parameters)
    fitted = {name for name in vars(model) if re.fullmatch(r"[a-z]\w*_", name)}
    # Only some families have a dispersion.
    assert {*names_under("Attributes", cls)} - fitted <= {"dispersion_"}
    assert fitted <= {*names_under("Attributes", cls)}
    for name, method in inspect.getmembers(model, inspect.ismethod):
        if not name.startswith("_") and method.__module__.startswith("skmix"):
            arguments = inspect.signature(method).parameters
            assert sorted(names_under("Parameters", method)) == sorted(arguments), name
            assert names_under("Returns", method), name


def test_arguments_and_attributes_are_those_of_the_estimator(subject):
    assert_described(subject.fitted)


@pytest.mark.parametrize(("name", "subject"), FORMULAS.items())
def test_and_those_of_a_formula_estimator(name, subject):
    assert_described(getattr(skmix, name)("a + (1 | g)").fit(subject.X, subject.y))


def test_an_own_entry_wins_and_a_missing_one_is_an_error():
    shared = "Parameters\n----------\na, b, c, unused\n    Shared."

    def function(a, b, c):
        """Do it.

        Parameters
        ----------
        c : int
            Own.
        """

    assert documented(shared)(function).__doc__ == (
        "Do it.\n\nParameters\n----------\na, b\n    Shared.\nc : int\n    Own.\n"
    )

    def other(a, d):
        """Do it."""

    with pytest.raises(KeyError, match="d"):
        documented(shared)(other)


@pytest.mark.slow
def test_skmix_imports_without_docstrings():
    program = "import skmix; print(skmix.TwoVarianceLMM.__doc__)"
    assert (
        subprocess.check_output([sys.executable, "-OO", "-c", program]).strip()
        == b"None"
    )
