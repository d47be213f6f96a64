"""Ablation grids. `python -m brds.launch --help` starts here."""
