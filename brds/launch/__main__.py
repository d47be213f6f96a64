"""The same as `brds launch`."""

import runpy
import sys

sys.argv.insert(1, "launch")
runpy.run_module("brds", run_name="__main__")
