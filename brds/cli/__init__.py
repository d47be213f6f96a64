"""The `brds` command: absl flags in, one function of `commands` called."""

from brds.cli.entry import main

__all__ = ["main"]
