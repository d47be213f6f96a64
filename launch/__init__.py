"""A file for each study in the docs. `brds launch launch/NAME.py --root=DIR` runs one."""
