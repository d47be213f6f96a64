"""The same as `python -m brds.launch`."""

import runpy

runpy.run_module("brds.launch", run_name="__main__", alter_sys=True)
