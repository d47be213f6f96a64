"""The masked training loop, and what it needs: scoring, checkpoints, curves and devices."""
