"""The launcher's first name, which works in a clone."""
