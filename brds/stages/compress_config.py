"""The config of `brds compress`, from its flags, its workdir and the model's own graph."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from brds.configs import loading, overriding
from brds.configs.hardware import FINE_SEGMENTS, USUAL_ACTIVATION_BITS
from brds.configs.schema import Config, Model
from brds.stages.workdir import Workdir


def _head_in_the_graph(model: Model) -> tuple[str, ...]:
    from brds.interop import found, heads, models  # They load JAX, which bad flags need not.

    path = Path(str(model.path))
    reading = models.read(path, model.gates)
    return heads.only_head(reading, found.choose(reading, model.names, path.name))


def resolve(folder: Workdir, overrides: Mapping[str, Any], source: str | None = None) -> Config:
    """Returns the checked config.

    A tolerance is for the model's outputs, so where no head is named, the graph's is taken.

    Args:
      source: a preset or a config file, in place of the usual preset.
    """
    overriding.refuse_rivals(overrides)
    saved = folder.saved_values()

    def with_fields(fields: Mapping[str, Any]) -> Config:
        preset = loading.read(source or loading.compress_preset(fields))
        values = overriding.for_compress(preset, fields, saved)
        config = loading.resolve(values)
        is_fine = config.hw.is_exact and config.hw.exact_widths[0] > USUAL_ACTIVATION_BITS
        if is_fine and not (saved or source or "hw.segments" in fields):
            return loading.resolve(values | {"hw.segments": FINE_SEGMENTS})
        return config

    config = with_fields(overrides)
    names_a_head = config.model.head or "model.head" in overrides
    if names_a_head or config.model.scope != "lstm" or not config.search.tolerance:
        return config
    head = saved["model.head"] if saved else _head_in_the_graph(config.model)
    return with_fields({**overrides, "model.head": head})
