"""The accelerator: read a bundle, and run it bit for bit."""

from brds.hw.bundle import load
from brds.hw.design.accelerator import Accelerator
from brds.hw.emulator import Result, run
from brds.hw.emulator.head import run_head
from brds.hw.emulator.tracing import trace

__all__ = ["Accelerator", "Result", "load", "run", "run_head", "trace"]
