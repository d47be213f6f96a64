"""From a preset or a Python file, and overrides, to a checked `Config`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict

from brds.configs import methods, own_code, parsing
from brds.configs.presets import PRESETS
from brds.configs.schema import Config
from brds.support import paths, plugins
from brds.support.errors import BrdsError, first_line, suggest


def get(preset: str) -> ConfigDict:
    """Returns a preset with all its fields, for a config file to change.

    Args:
      preset: a name such as "quickstart".

    Returns:
      A locked ConfigDict, so that a misspelt field is an error.
    """
    config = ConfigDict(dataclasses.asdict(resolve(_preset_values(preset))), type_safe=False)
    return config.lock()


def _preset_values(name: str) -> dict[str, Any]:
    if name.lower() not in PRESETS:
        fix = suggest(name, PRESETS, f"give one of {', '.join(PRESETS)}, or a .py file")
        raise BrdsError(f"there is no preset {name!r}; {fix}")
    return parsing.flatten(PRESETS[name.lower()]())


def read(source: str) -> dict[str, Any]:
    """Returns the dotted fields that a preset, or a file with `get_config()`, sets."""
    if not plugins.is_file(source):
        return _preset_values(source)
    get_config = plugins.load(source, "get_config")
    try:
        with plugins.blamed():
            config = get_config()
    except Exception as error:
        raise BrdsError(f"get_config() in {source} failed: {first_line(error, 400)}") from error
    if not isinstance(config, ConfigDict | Mapping):
        raise BrdsError(f"get_config() in {source} must return a ConfigDict or a dict")
    return parsing.flatten(config.to_dict() if isinstance(config, ConfigDict) else config)


def as_values(config: Config) -> dict[str, Any]:
    """Returns a config's fields by their dotted names."""
    return parsing.flatten(dataclasses.asdict(config))


def resolve(values: Mapping[str, Any]) -> Config:
    """Checks the fields. Paths become absolute, so that a run resumes from any folder."""
    config = parsing.build(Config, own_code.with_fields_folded_in(methods.with_sparsity(values)))
    if config.hw.segments & (config.hw.segments - 1):
        raise BrdsError(f"config.hw.segments is {config.hw.segments}; give a power of two")
    methods.check(config)
    model, data, search = config.model, config.data, config.search
    searches = search.spar_x or search.recovery.per_layer
    if (search.keep_x or search.keep_h) and (searches or search.method != "sweep"):
        raise BrdsError(
            "config.search.keep_x settles the counts; give no spar_x, per_layer or method with it"
        )
    if search.minimise != "bytes" and not search.tolerance:
        raise BrdsError("--minimise is for the search under a loss; give --tolerance with it")
    if model.head and model.scope != "lstm":
        raise BrdsError(
            f"--scope={model.scope} runs the model's own head; give only one of it and --head"
        )
    if data.labels and not model.metric:
        raise BrdsError("labels are for a metric of your own; add --metric=FILE.py:NAME")
    pinned = any(pin not in (None, ()) for pin in dataclasses.astuple(config.hw.frac))
    if pinned and config.search.tolerance:
        raise BrdsError("pinned formats suit one word width; drop config.hw.frac or the tolerance")
    if config.hw.like and (pinned or config.search.tolerance or config.hw.steps_per_second):
        raise BrdsError(
            "config.hw.like settles the design; give no pins, tolerance or rate with it"
        )
    return dataclasses.replace(
        config,
        hw=dataclasses.replace(config.hw, like=_absolute(config.hw.like)),
        task=own_code.with_absolute_path(config.task),
        search=dataclasses.replace(
            search,
            criterion=own_code.with_absolute_path(search.criterion),
            pattern=own_code.with_absolute_path(search.pattern),
            recipe=search.recipe and own_code.with_absolute_path(search.recipe),
        ),
        data=dataclasses.replace(data, path=_absolute(data.path), labels=_absolute(data.labels)),
        model=dataclasses.replace(
            model,
            path=_absolute(model.path),
            metric=model.metric and _absolute_metric(model.metric),
        ),
    )


def compress_preset(overrides: Mapping[str, Any]) -> str:
    """Returns the name of the preset that `brds compress` starts from."""
    is_whole = str(overrides.get("model.scope")).lower() in ("model", "chip")
    return "compress_outputs" if is_whole or overrides.get("model.head") else "compress"


def _absolute_metric(metric: str) -> str:
    source, _, name = metric.rpartition(":")
    return f"{_absolute(source)}:{name}" if plugins.is_file(source) else metric


def _absolute(path: str | None) -> str | None:
    return path and str(paths.local(path, "a path").absolute())
