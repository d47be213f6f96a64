"""Ablation grids. `python -m launch --help` starts here."""
