"""Run every benchmark, or the named ones, and print their tables."""

import subprocess
import sys
from pathlib import Path

NAMES = sorted(path.stem for path in Path(__file__).parent.glob("[!_]*.py"))

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"Unknown: {', '.join(sorted(unknown))}. Choose from {', '.join(NAMES)}.")
# A process each, so that none inherits another's threads or memory.
for name in sys.argv[1:] or NAMES:
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
