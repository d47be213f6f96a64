"""Finding the smallest design for a tolerance, with a run's own task, hardware and workdir."""
