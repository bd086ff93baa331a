"""Measure the package beside its alternatives: scripts/env python scripts/benchmark.py [PART ...]"""

import runpy
import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parents[1]))
    runpy.run_module("benchmarks.tables", run_name="__main__")
