"""The accelerator: read a bundle, and run it bit for bit."""

from brds.hw.accelerator import Accelerator
from brds.hw.bundle import load
from brds.hw.emulator import Result, run
from brds.hw.tracing import trace

__all__ = ["Accelerator", "Result", "load", "run", "trace"]
