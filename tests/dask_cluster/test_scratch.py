"""Temporary arrays reuse memory under the setting that Dask gives its workers."""

import os
import platform
import subprocess
import sys

import pytest

from skmix._utils import scratch

PROGRAM = """
import resource, runpy, sys
import numpy as np

reusing_memory = runpy.run_path(sys.argv[1])["reusing_memory"]

def count_faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(100):
        np.ones(400_000)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

outside = count_faults()
with reusing_memory():
    print(outside, count_faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
def test_temporary_arrays_cause_far_fewer_page_faults():
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    command = [sys.executable, "-c", PROGRAM, scratch.__file__]
    printed = subprocess.check_output(command, env=environment)
    outside, inside = map(int, printed.split())
    assert inside < outside / 20
