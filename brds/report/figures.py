"""Shares and sizes as text."""


def share(value: float | None) -> str:
    """Returns a fraction as a percentage, with two decimals if it is small."""
    if value is None:
        return "NaN"
    return f"{value:.2%}" if 0 < abs(value) < 0.01 else f"{value:.1%}"


def in_bytes(count: int) -> str:
    """Returns a count of bytes in B, kB or MB."""
    if count < 1e3:
        return f"{count} B"
    return f"{count / 1e3:.1f} kB" if count < 1e6 else f"{count / 1e6:.2f} MB"
