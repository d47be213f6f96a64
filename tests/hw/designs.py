"""Random designs that between them have every cell, arithmetic and kind of head."""

import itertools

import numpy as np

import brds
from brds.hw import bundle
from tests.hw.exact_reference import reference_of
from tests.hw.random_bundles import write_random_bundle
from tests.hw.reference import KINDS

_ARITHMETICS = list(
    itertools.product([16, 4, 8, 13, 17, 32], ["floor", "nearest"], ["saturate", "wrap"])
)
_HEADS = [
    (["linear", "skip"], "each"),
    (["relu", "linear", "table", "linear"], "last"),
    ([], "each"),
    (["table", "linear", "relu"], "mean"),
    (["linear", "table", "skip", "relu", "linear"], "mean"),
    (["linear", "linear", "table"], "each"),
    (["linear"], "last"),
]
# The exact datapath's: the bits of the cell and of the activations, and the widest input.
_EXACT = [
    (16, 8, 11),
    (24, 16, 11),
    (8, 4, 20),
    (16, 12, 11),
    (32, 20, 11),
    (12, 12, 11),
    (16, 8, 40),
]
SEEDS = range(len(_ARITHMETICS))
EXACT_SEEDS = [*range(len(SEEDS), len(SEEDS) + 2 * len(_EXACT)), 51]
WITH_HEADS = [seed for seed in SEEDS if _HEADS[seed % len(_HEADS)][0]]


def design(folder, seed, name="brds", golden_steps=8, raw_only=False):
    """An exported bundle, the specification's model of it, and sequences of input words."""
    head, gives = _HEADS[seed % len(_HEADS)]
    kinds = () if "skip" in head else [KINDS[(seed + n) % 4] for n in range(1 + seed // 4 % 2)]
    raw = folder / "raw"
    options = {"loud": seed % 3 != 1, "kinds": kinds, "head": head, "gives": gives}
    bits, *modes = _ARITHMETICS[seed % len(SEEDS)]
    if seed not in SEEDS:
        bits, options["narrow"], options["widest"] = _EXACT[seed // 2 % len(_EXACT)]
    x = np.array(write_random_bundle(raw, seed, bits, *modes, most_engines=7, **options))
    if raw_only:
        return raw
    golden = x.reshape(-1, x.shape[2])[:golden_steps]
    bundle.save(brds.hw.load(raw), golden, folder / "hw", name)
    return folder / "hw", reference_of(raw), [x[: 6 - 2 * n, n] for n in range(2)] + [x[:1, 2]]
