"""Random formulas in R's spelling, and what R's model.matrix makes of them.

`python -m tests.formula.generated` asks R again, and rewrites its saved answers. An
answer describes the span of the columns: its rank, and the projections of some vectors.
"""

import json
import random
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd

ANSWERS = Path(__file__).with_name("model_matrix.json")
N_ROWS, N_FORMULAS = 240, 500
DOSES = ["low", "mid", "high"]

NUMBERS = [
    *["x", "z", "k", "x", "z", "pi", "2", "0.5", "3L", "mean(x)", "median(z)", "sd(z)"],
    *["min(x)", "max(z)", "quantile(x, 0.3)", "as.numeric(o)", "as.integer(f)"],
    *["as.numeric(factor(a))", "dummy(a, 'q')", "log(x, 2)", "log(x, base=10)"],
    *["log2(k)", "log10(x)", "sqrt(x)", "exp(z)", "qlogis(x / 6)", "asin(x / 6)"],
]
NUMBER_RULES = [
    *["{n} + {n}", "{n} - {n}", "{n} * {n}", "{n} / x", "{n} / 4", "-{n}", "({n})"],
    *["z^2", "-z^2", "2^-k", "k^2^0.5", "{n} * k %% 2", "{n} - k %/% 2", "-k %% 3"],
    *["({t}) + ({t})", "({t}) * {n}", "ifelse({t}, {n}, {n})", "as.numeric({t})"],
    *["abs({n})", "sin({n})", "cos({n})", "atan({n})", "plogis({n})", "pmin({n}, {n})"],
    *[
        "pmax({n}, 0)",
        "floor(x) * {n}",
        "ceiling(z)",
        "round(x, 1)",
        "as.integer(3 * z)",
    ],
]
TRUTHS = [
    *["u", "v", "u", "v", "a == 'p'", "a != 'q'", "o >= 'mid'", "o < 'high'", "k == 2"],
    *["f == 'c'", "k %in% c(1, 3)", "a %in% c('p', 'r')", "k %in% 2:3", "k == '2'"],
    *["x > 3", "z <= 0", "x > mean(x)", "!is.na(x) & u", "x - 1 > 2 * z", "u == T"],
]
TRUTH_RULES = [
    "{t} & {t}",
    "{t} | {t}",
    "!{t}",
    "({t})",
    "z + {n} > 1.2345",
    "k - 1 & {t}",
]
BASES = [
    *["poly(x, 2)", "poly(z, 2, raw=T)", "poly(x, degree=3)", "scale(x)", "bs(z)"],
    *["scale(z, scale=F)", "scale(x, center=F)", "splines::ns(x, 3)", "bs(x, df=4)"],
    *["bs(x, knots=c(2, 3), degree=1)", "ns(z, knots=quantile(z, c(0.3, 0.6)))"],
    *["ns(x, df=2, Boundary.knots=c(1.5, 4.5))", "bs(x, df=4, intercept=TRUE)"],
    *[
        "ns(z, 3, intercept=T)",
        "bs(x, 4, Boundary.knots=range(x) + c(-1, 1))",
        "dummy(a)",
    ],
]
FACTORS = [
    *["a", "f", "o", "u", "v"] * 6,
    *["factor(k)", "as.factor(k)", "ordered(k)", "as.character(k)", "cut(x, 3)"],
    *["cut(z, c(-Inf, 0, 1, Inf), right=F)", "cut(x, seq(1, 5, 2), include.lowest=T)"],
    *["interaction(u, a)", "relevel(f, ref='c')", "relevel(factor(k), '2')", "(z > 0)"],
    *[
        "factor(k, levels=c(3, 1, 2))",
        "factor(k, labels=c('l', 'l', 'h'))",
        "C(f, sum)",
    ],
    *["C(f, contr.sum(3))", "C(f, contr.helmert)", "C(o, contr.treatment(3, base=2))"],
    *["C(f, c(2, -1, -1))", "ifelse(x > 2, 'far', 'near')", "paste(a, u)", "factor(u)"],
]
JOINS = [" + ", " + ", " + ", " * ", " * ", ":", ":", " / ", " %in% "]

SCRIPT = """
library(splines); library(jsonlite); dummy <- lme4::dummy
given <- fromJSON(file("stdin"))
d <- transform(as.data.frame(given$frame), f = factor(f, c("b", "c", "a")),
               o = ordered(o, c("low", "mid", "high")))
span <- function(m) {
  s <- svd(sweep(m, 2, pmax(sqrt(colSums(m^2)), 1e-300), "/"))
  u <- s$u[, s$d > 1e-9, drop = FALSE]
  c(ncol(u), colSums(crossprod(u, given$probes)^2))
}
columns <- function(text) model.matrix(as.formula(paste("~", text)), d)
answer <- function(text) tryCatch(suppressWarnings({
  whole <- columns(text)
  stopifnot(nrow(whole) == nrow(d))
  model <- terms(as.formula(paste("~", text)))
  used <- attr(model, "factors") > 0
  names <- sprintf("I(%s)", rownames(used))
  # Each term alone has an indicator for every cell.
  cells <- lapply(seq_along(attr(model, "term.labels")), function(k)
    columns(paste("0 +", paste(names[used[, k]], collapse = ":"))))
  list(span(whole), span(do.call(cbind, c(list(whole), cells))))
}), error = function(e) NULL)
cat(toJSON(lapply(given$formulas, answer), digits = I(10), null = "null"))
"""


def make_frame():
    """Return numbers, booleans and factors, from a generator that never changes."""
    rng = random.Random(0)
    draws = {
        "x": lambda: round(1 + 4 * rng.random(), 3),
        "z": lambda: round(4 * rng.random() ** 2 - 1.5, 3),
        "k": lambda: 1 + int(3 * rng.random()),
        "u": lambda: rng.random() < 0.5,
        "v": lambda: rng.random() < 0.4,
        "a": lambda: "pqr"[int(3 * rng.random())],
        "f": lambda: "abc"[int(3 * rng.random())],
        "o": lambda: DOSES[int(3 * rng.random())],
    }
    frame = pd.DataFrame(
        {k: [draw() for _ in range(N_ROWS)] for k, draw in draws.items()}
    )
    return frame.assign(
        f=pd.Categorical(frame.f, [*"bca"]), o=pd.Categorical(frame.o, DOSES, True)
    )


def code(rng, kind, depth):
    """Return code for a number, "n", or for a truth value, "t"."""
    leaves, rules = (NUMBERS, NUMBER_RULES) if kind == "n" else (TRUTHS, TRUTH_RULES)
    if not depth:
        return rng.choice(leaves)
    first, *rest = rng.choice(rules).split("{")
    return first + "".join(code(rng, p[0], rng.randrange(depth)) + p[2:] for p in rest)


def variable(rng):
    kind = rng.choice("ffffnnxtb")
    if kind in "nt":
        return f"I({'x * ' * (kind == 'n')}{code(rng, kind, rng.randrange(1, 4))})"
    return rng.choice({"f": FACTORS, "x": "xzk", "b": BASES}[kind])


def terms(rng, size):
    if size == 1:
        return variable(rng)
    split = rng.randrange(1, size)
    text = terms(rng, split) + rng.choice(JOINS) + terms(rng, size - split)
    return rng.choice(
        ["{}", "{}", "{}", "({})", "({})^2" if "+" in text else "{}"]
    ).format(text)


def formula(rng):
    """Return a right side."""
    start = rng.choice([""] * 3 + ["0 + ", "1 + "])
    end = rng.choice([""] * 6 + [" - 1", " - a", " - x:u"])
    return start + terms(rng, rng.choice([1, 2, 2, 3, 3, 4])) + end


def probes():
    return np.sin(np.outer(np.arange(N_ROWS) ** 2, [1.0, 2.0]))


def span(matrix):
    """Describe the span of some columns, as the script does."""
    lengths = np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    vectors, values, _ = np.linalg.svd(matrix / lengths, full_matrices=False)
    basis = vectors[:, values > 1e-9]
    return [basis.shape[1], *np.sum((basis.T @ probes()) ** 2, axis=0)]


def ask_r(formulas):
    """Return for each formula the span of its matrix and that of its terms, or None."""
    given = {"frame": make_frame().to_dict("list"), "probes": probes().tolist()}
    done = subprocess.run(
        ["Rscript", "-e", SCRIPT],
        input=json.dumps(given | {"formulas": formulas}),
        capture_output=True,
        text=True,
        check=True,
    )
    return dict(zip(formulas, json.loads(done.stdout), strict=True))


def generate(seed):
    """Return R's answers for distinct formulas that it accepts."""
    rng = random.Random(seed)
    answers = ask_r([*dict.fromkeys(formula(rng) for _ in range(2 * N_FORMULAS))])
    return dict([item for item in answers.items() if item[1]][:N_FORMULAS])


if __name__ == "__main__":
    lines = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in generate(0).items())
    ANSWERS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
