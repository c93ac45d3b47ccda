"""The function that the saved result of an optimizer refers to."""

from scipy.optimize import rosen, rosen_der


def value_and_gradient(x):
    return rosen(x), rosen_der(x)
