"""What a config means for a whole model."""

import dataclasses

from brds.configs import loading
from brds.configs.hardware import FINE_SEGMENTS, USUAL_ACTIVATION_BITS, Hardware
from brds.configs.schema import Config
from brds.hw.arithmetic.datapath import MAX_ACTIVATION_BITS, MAX_WEIGHT_BITS
from brds.support import hosts
from brds.support.errors import BrdsError

# These would change a stack's design, and have nothing to change here.
_OF_A_STACK = (
    *("precision", "model.names", "model.head", "search.method", "search.pattern"),
    *("search.criterion", "search.spar_x", "search.keep_", "search.dense_control"),
    *("hw.weight_bits_", "hw.addresses", "hw.rounding", "hw.overflow", "hw.lanes_"),
    *("hw.multipliers", "hw.frac.", "hw.finetune_steps", "hw.like", "hw.any_gap"),
)


def require_a_meaning(config: Config) -> None:
    """Refuses a field that only a stack of layers has."""
    given, usual = (
        loading.as_values(config),
        loading.as_values(loading.resolve(loading.read("compress_outputs"))),
    )
    unused = [name for name in given if name.startswith(_OF_A_STACK) and given[name] != usual[name]]
    unused += ["data.padding"] * (config.data.padding == "skip")
    if unused:
        raise BrdsError(
            f"config.{unused[0]} is for a stack of layers; leave out it or --scope=chip"
        )
    if hosts.count() > 1:
        raise BrdsError("--scope=chip runs on one host; leave out the flags that join others")


def with_widths(hw: Hardware, has_tolerance: bool) -> Hardware:
    """Returns the settings on the exact datapath, with all widths that no tolerance will choose.

    `--bits` is the width of both the weights and the activations.
    """
    is_open = has_tolerance and hw.bits_rule != "exactly"
    if not hw.is_exact and (hw.datapath == "paper" or not is_open):
        widths = {
            "weight_bits": min(hw.bits, MAX_WEIGHT_BITS),
            "activation_bits": min(hw.bits, MAX_ACTIVATION_BITS),
        }
        hw = dataclasses.replace(hw, datapath=None, bits=Hardware.bits, **widths)  # type: ignore[arg-type]
    if is_open:
        return dataclasses.replace(hw, datapath="exact")
    weights = hw.weight_bits or 8
    activations = hw.activation_bits or min(
        max(weights, USUAL_ACTIVATION_BITS), hw.cell_bits or weights + 32
    )
    is_fine = activations > USUAL_ACTIVATION_BITS and hw.segments == FINE_SEGMENTS // 2
    segments = FINE_SEGMENTS if is_fine else hw.segments
    return dataclasses.replace(
        hw, weight_bits=weights, activation_bits=activations, segments=segments, bits_rule="exactly"
    )
