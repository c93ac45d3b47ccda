"""Timing, tables, and the peers and data that may or may not be at hand."""

import importlib
import os
import shutil
import subprocess
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

# Read by peers written in Rust or C++ when they load, and by R's BLAS.
for variable in ("RAYON_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[variable] = "1"


def timed(*functions, budget=12.0, summary=min):
    """Return each function's result and time, with BLAS on one thread.

    The functions take at least five turns each, so that a slow spell of the machine
    falls on all of them. Noise touches the least time least.
    """
    results, times = [None] * len(functions), [[] for _ in functions]
    turns, end = 0, time.perf_counter() + budget
    with threadpool_limits(1):
        while turns < 5 or time.perf_counter() < end:
            for k, function in enumerate(functions):
                turn_ends = time.perf_counter() + 0.25
                while (start := time.perf_counter()) < turn_ends:
                    results[k] = function()
                    times[k].append(time.perf_counter() - start)
            turns += 1
    return list(zip(results, map(summary, times), strict=True))


def print_table(title, rows):
    """Print dictionaries as a Markdown table."""
    header = list(dict.fromkeys(key for row in rows for key in row))
    print(f"\n{title}\n\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(str(row.get(key, "")) for key in header) + " |")


def python_peer(name):
    """Import a peer, or say that it is missing."""
    try:
        return importlib.import_module(name)
    except ImportError:
        print(f"{name} is not installed, and is left out.")
        return None


def as_text(labels):
    """Return group labels as both sides of a comparison get them."""
    return pd.Categorical(np.asarray(labels).astype(str))


def glmm_fitter(glmm, frame, formula, family="gaussian", **options):
    """Return a function that fits with glmm, less the tests that skmix leaves out."""

    def fit():
        bare = {"satterthwaite": False, "anova_test": "Wald"}
        with warnings.catch_warnings(action="ignore"):
            return glmm.fit(frame, formula, family, **bare, **options).loglik

    return fit


def r_peer(package):
    """Tell whether R has a package, and say so if it has not."""
    command = ["Rscript", "-e", f"library({package})"]
    if (
        shutil.which("Rscript")
        and not subprocess.run(command, capture_output=True).returncode
    ):
        return True
    print(f"R with {package} is not installed, and is left out.")
    return False


def run_r(script, timeout=None):
    """Run R code that prints numbers, and return them."""
    options = {"capture_output": True, "text": True, "check": True, "timeout": timeout}
    done = subprocess.run(["Rscript", "-"], input=script, **options)
    return [float(word) for word in done.stdout.split()]


def reference_file(name):
    """Return the path of a file that cannot ship, or say why it is missing."""
    folder = os.environ.get("SKMIX_REFERENCE_DATA")
    if folder is None:
        print(f"SKMIX_REFERENCE_DATA is unset, so {name} is left out.")
        return None
    return Path(folder) / name
