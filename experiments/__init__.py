"""Scripts that measure brds. Run them from the top of the repository."""
