"""The logistic models of Fischer and Lewis, section 3.3, with exact derivatives.

The predictor is β₀ + Σ βⱼ cⱼ^αⱼ for counts c. The parameters are the intercept, the
slopes, and then each power on the inverse softplus scale.
"""

from dataclasses import astuple, dataclass

import numpy as np
from scipy.optimize import brentq, minimize, minimize_scalar
from scipy.special import expit, log_expit

DEPTH = 1.920729410347062
SCENARIOS = {
    "3 parameters": (-10, [5], [0.5]),
    "11 parameters": (-1, [5, 2, -1, -3, -2], [0.2, 1, 0.1, 0.2, 0.5]),
    "GLM": (2, [0.8, 0.2, -0.6, -1, -1, 0.2, 0.5, 0.1, -0.2, 0.2], []),
}


@dataclass
class PowerModel:
    logs: np.ndarray  # of the distinct rows' counts
    successes: np.ndarray
    trials: np.ndarray
    truth: np.ndarray

    @classmethod
    def simulate(cls, scenario, n_rows, seed):
        intercept, slopes, powers = SCENARIOS[scenario]
        rng = np.random.default_rng(seed)
        counts = rng.negative_binomial(5, 0.5, (n_rows, len(slopes)))
        counts[:, 1::2] = rng.binomial(counts[:, :-1:2], 0.2)
        counts = counts + 1e-10
        y = rng.random(n_rows) < expit(intercept + counts ** (powers or 1) @ slopes)
        rows, codes = np.unique(counts, axis=0, return_inverse=True)
        truth = np.r_[intercept, slopes, np.log(np.expm1(powers))]
        return cls(
            np.log(rows),
            np.bincount(codes.ravel(), y),
            np.bincount(codes.ravel()),
            truth,
        )

    def in_float32(self):
        """Return the model with all its arithmetic in single precision."""
        return PowerModel(*(np.float32(field) for field in astuple(self)))

    def natural(self, position, value):
        return np.logaddexp(0, value) if position > self.logs.shape[1] else value

    def _parts(self, x):
        n, x = self.logs.shape[1], x.astype(self.logs.dtype)
        slopes, raw = x[1 : n + 1], x[n + 1 :]
        terms = np.exp(self.logs * (np.logaddexp(0, raw) if len(raw) else 1))
        rates = (terms * self.logs)[:, : len(raw)] * expit(raw)
        design = np.c_[np.ones(len(terms), x.dtype), terms, rates * slopes[: len(raw)]]
        return x[0] + terms @ slopes, design, rates

    def at(self, eta):
        failures = self.trials - self.successes
        return self.successes @ log_expit(eta) + failures @ log_expit(-eta)

    def value(self, x):
        return self.at(self._parts(x)[0])

    def gradient(self, x):
        eta, design, _ = self._parts(x)
        return (self.successes - self.trials * expit(eta)) @ design

    def hessian(self, x):
        eta, design, rates = self._parts(x)
        residuals = self.successes - self.trials * expit(eta)
        hessian = -(design.T * self.trials * expit(eta) * expit(-eta)) @ design
        n = rates.shape[1]
        if n:
            slopes, powers = np.arange(1, n + 1), np.arange(n + 1, 2 * n + 1)
            hessian[slopes, powers] += residuals @ rates
            hessian[powers, slopes] += residuals @ rates
            bends = self.logs * expit(x[powers]) + expit(-x[powers])
            hessian[powers, powers] += residuals @ (rates * bends) * x[slopes]
        return hessian

    @np.errstate(all="ignore")
    def estimate(self):
        """BFGS and then an exact trust region, as in the paper."""
        fun, jac = lambda x: -self.value(x), lambda x: -self.gradient(x)
        x = minimize(fun, self.truth, jac=jac, method="BFGS").x
        return minimize(
            fun, x, jac=jac, hess=lambda x: -self.hessian(x), method="trust-exact"
        ).x

    def _glm(self, design, offset=0.0):
        """Return the maximum of a logistic regression, by damped Newton steps."""
        beta = np.linalg.lstsq(design, -offset * np.ones(len(design)))[0]
        for _ in range(200):
            eta = offset + design @ beta
            score = (self.successes - self.trials * expit(eta)) @ design
            weights = self.trials * expit(eta) * expit(-eta) + 1e-12
            step = np.linalg.solve((design.T * weights) @ design, score)
            while self.at(eta + design @ step) < self.at(eta) - 1e-9:
                step /= 2
            beta += step
            if score @ step < 1e-10:
                break
        return self.at(offset + design @ beta)

    def exact_ends(self):
        """Return the ends for one covariate, where each power leaves a GLM."""
        logs, ones = self.logs[:, 0], np.ones(len(self.logs))

        def by_power(log_power):
            power = np.exp(log_power)
            return self._glm(np.c_[ones, np.expm1(power * logs) / power])

        def best(function, low, high):
            options = {"bounds": (low, high), "options": {"xatol": 1e-9}}
            found = minimize_scalar(lambda t: -function(t), **options)
            return found.x, -found.fun

        def root(function, low, high):
            return brentq(lambda t: function(t) - target, low, high)

        peak, top = best(by_power, -25, 1.5)
        target = top - DEPTH
        high = root(by_power, peak, 2)
        endless = by_power(-25) > target
        low = -25 if endless else root(by_power, -25, peak)

        def extreme(position, sign):
            """The furthest a coefficient goes, over the admissible powers."""

            def reach(log_power):
                design = np.c_[ones, np.exp(np.exp(log_power) * logs)]
                kept, held = design[:, [1 - position]], design[:, position]
                profile = lambda b: self._glm(kept, b * held)  # noqa: E731
                width = 10 + 100 / np.exp(log_power)
                center = best(profile, -width, width)[0]
                if profile(center) < target:
                    return sign * center
                return sign * root(profile, center, center + sign * width)

            return sign * best(reach, high - 3 if endless else low, high)[1]

        return np.array(
            [
                [-np.inf if endless else extreme(0, -1), extreme(0, 1)],
                [extreme(1, -1), np.inf if endless else extreme(1, 1)],
                [0 if endless else np.exp(low), np.exp(high)],
            ]
        )
