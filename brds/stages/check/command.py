"""Runs the checks, and prints them as Markdown for a bug report."""

import collections
import importlib.metadata
import os
import platform
from collections.abc import Sequence

import jax

import brds
from brds.stages.check import agreement, sample, timing
from brds.support.errors import BrdsError

_LIBRARIES = ("jax", "jaxlib", "flax", "optax", "numpy")
_SETTINGS = ("XLA_FLAGS", "JAX_PLATFORMS", "JAX_DEFAULT_MATMUL_PRECISION", "NVIDIA_TF32_OVERRIDE")
_DEPTH = 2
_CHECK_WIDTHS, _TIMING_WIDTHS = (28, 7, 28, 6), (10, 12, 15, 11)


def _machine() -> list[str]:
    kinds = collections.Counter(device.device_kind for device in jax.local_devices())
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in _LIBRARIES)
    return [
        f"- brds {brds.__version__}, Python {platform.python_version()}, {versions}",
        f"- {platform.system()} on {platform.machine()}, with {os.cpu_count()} cores",
        f"- Devices: {', '.join(f'{count} x {kind}' for kind, count in kinds.items())}",
        *(f"- {name}={os.environ[name]}" for name in _SETTINGS if name in os.environ),
    ]


def _row(widths: Sequence[int], *cells: str) -> None:
    padded = (cell.replace("|", "/").ljust(n) for cell, n in zip(cells, widths, strict=True))
    print(f"| {' | '.join(padded)} |", flush=True)


def _header(widths: Sequence[int], *names: str) -> None:
    print()
    _row(widths, *names)
    _row(widths, *("-" * width for width in widths))


def _print_timings(counts: Sequence[int], units: int) -> None:
    print(f"\nA sweep step of {_DEPTH} x {units} units, on {sample.BATCH} x {sample.STEPS} tokens:")
    _header(_TIMING_WIDTHS, "Candidates", "A step, ms", "A candidate, ms", "MB a device")
    for count, seconds, needed in timing.timings(sample.RandomText(units, _DEPTH), counts):
        times = [f"{1e3 * seconds / n:,.2f}" for n in (1, count)] if seconds else ["too large", ""]
        _row(_TIMING_WIDTHS, str(count), *times, f"{needed / 1e6:,.0f}")


def run(counts: Sequence[int], units: int) -> None:
    """Prints each row as it is found, and raises an error at the end if any check failed.

    Args:
      counts: the numbers of candidates to time.
      units: the width of the model that is timed.
    """
    print(*_machine(), sep="\n")
    _header(_CHECK_WIDTHS, "Check", "Device", "Result", "Agrees")
    failed = []
    for finding in agreement.findings():
        _row(_CHECK_WIDTHS, *finding[:3], "yes" if finding.agrees else "NO")
        failed += [] if finding.agrees else [finding]
    if failed:
        raise BrdsError(
            f"{len(failed)} of the checks failed, first {failed[0].check!r} on {failed[0].device}; "
            "report the table above, and meanwhile set JAX_PLATFORMS=cpu"
        )
    if counts:
        _print_timings(counts, units)
    is_alone = jax.default_backend() == "cpu"
    print(
        "\nEvery check passed." + " JAX sees no GPU or TPU, so only the CPU was tried." * is_alone
    )
