"""Timing, tables, and the peers and data that may or may not be at hand."""

import importlib
import os
import shutil
import subprocess
import time
from pathlib import Path

from threadpoolctl import threadpool_limits

# Read by peers written in Rust or C++ when they load, and by R's BLAS.
for variable in ("RAYON_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[variable] = "1"


def timed(function, budget=6.0):
    """Return a result and the least time on one thread, which noise touches least."""
    times = []
    with threadpool_limits(1):
        result = function()
        while len(times) < 3 or (sum(times) < budget and len(times) < 301):
            start = time.perf_counter()
            result = function()
            times.append(time.perf_counter() - start)
    return result, min(times)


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


def run_r(script):
    """Run R code that prints numbers, and return them."""
    done = subprocess.run(
        ["Rscript", "-"], input=script, capture_output=True, text=True, check=True
    )
    return [float(word) for word in done.stdout.split()]


def reference_file(name):
    """Return the path of a file that cannot ship, or say why it is missing."""
    folder = os.environ.get("SKMIX_REFERENCE_DATA")
    if folder is None:
        print(f"SKMIX_REFERENCE_DATA is unset, so {name} is left out.")
        return None
    return Path(folder) / name
