"""The same as `brds launch`, in a clone."""

import runpy

runpy.run_module("brds.launch", run_name="__main__", alter_sys=True)
