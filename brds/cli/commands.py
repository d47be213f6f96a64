"""One function for each command. Heavy modules load only once the arguments are known good."""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from brds.cli import process
from brds.configs import loading, overriding
from brds.configs.schema import Config
from brds.report import hardware, network, summary
from brds.results.records import to_plain
from brds.results.run import Searched, Trained, WholeModel
from brds.stages import STAGES, compress_config
from brds.stages.workdir import Workdir, resuming
from brds.support import files, hosts, progress
from brds.support.errors import BrdsError

Overrides = Mapping[str, Any]


def _workdir(path: str | None) -> Workdir:
    if not path:
        raise BrdsError("give --workdir=DIR, the folder that holds the run")
    return Workdir(path)


def _bundle(bundle: str | None, workdir: str | None) -> Path:
    if not (bundle or workdir):
        raise BrdsError("give --bundle=DIR, or the --workdir whose bundle to use")
    return Path(bundle) if bundle else _workdir(workdir).bundle


def _config(
    source: str | None,
    overrides: Overrides,
    workdir: Workdir | None = None,
    lender: Workdir | None = None,
) -> Config:
    """Returns the config of `source`, or else of `workdir`, or else of `lender`, with overrides."""
    if source is not None:
        values = overriding.overlaid(loading.read(source), overriding.with_goals(overrides, {}))
        return loading.resolve(values)
    if saved := (workdir and workdir.saved_config()) or (lender and lender.saved_config()):
        values = loading.as_values(saved)
        return loading.resolve(
            overriding.overlaid(values, overriding.with_goals(overrides, values))
        )
    last = lender or workdir
    where = f"{last.path} holds no run; check the path, or " if last else ""
    raise BrdsError(f"{where}give --config, such as --config=quickstart")


def _summary(folder: Workdir) -> str:
    if isinstance(results := folder.results(), WholeModel):
        return network.of_run(results, folder.outputs())
    return summary.of_run(folder.results_at(Trained), folder.outputs(), folder.path)


def _stages(
    stages: tuple[str, ...],
    overrides: Overrides,
    workdir: str | None = None,
    config: str | None = None,
    dense_from: str | None = None,
    **hosts_flags: Any,
) -> None:
    source = Workdir(dense_from) if dense_from else None
    overriding.refuse_rivals(overrides)
    if config is not None:
        _config(config, overrides)  # A wrong preset is worth hearing of before a missing workdir.
    folder = _workdir(workdir)
    _run_stages(stages, _config(config, overrides, folder, source), folder, source, **hosts_flags)


def _run_stages(
    stages: tuple[str, ...],
    resolved: Config,
    folder: Workdir,
    source: Workdir | None,
    distributed: bool = False,
    coordinator: str | None = None,
    num_processes: int | None = None,
    process_id: int | None = None,
) -> None:
    resuming.check(folder, resuming.continued(resolved, folder, source))
    if folder.has_reached(Searched):
        process.let_threads_allocate_apart()
    if distributed or (coordinator, num_processes, process_id) != (None, None, None):
        hosts.join(coordinator, num_processes, process_id)
    from brds.stages import pipeline
    from brds.stages.run import Run

    process.stop_scanning_imports()
    pipeline.run_stages(Run(folder, resolved, source), stages)
    printed = _summary(folder)
    if hosts.is_leader():
        print(printed)


run = functools.partial(_stages, STAGES)
train = functools.partial(_stages, ("train",))
search = functools.partial(_stages, ("search",))
export = functools.partial(_stages, ("export",))


def emulate(
    overrides: Overrides,
    workdir: str | None = None,
    config: str | None = None,
    bundle: str | None = None,
    **request: Any,
) -> None:
    """Runs the hardware stage, or runs an exported bundle on the user's inputs."""
    if bundle is None and not request:
        _stages(("emulate",), overrides, workdir, config)
        return
    if overrides or config:
        raise BrdsError("a bundle runs as it was exported; give --config settings to brds export")
    folder = _bundle(bundle, workdir)
    from brds.stages.bundles import replay

    print(replay.replay(folder, **request))


def compress(
    model: str,
    inputs: str,
    overrides: Overrides,
    workdir: str | None = None,
    config: str | None = None,
    dense_from: str | None = None,
) -> None:
    """Takes the user's own model through every stage."""
    given, folder = {"model.path": model, "data.path": inputs, **overrides}, _workdir(workdir)
    resolved = compress_config.resolve(folder, given, config)
    _run_stages(STAGES, resolved, folder, Workdir(dense_from) if dense_from else None)


def example(folder: str) -> None:
    """Writes a small trained model and samples of its inputs."""
    from brds.stages import example as stage

    print(stage.write(folder))


def launch(
    study: str | None = None,
    *,
    overrides: Overrides,
    config: str | None = None,
    arg: Sequence[str] = (),
    stop_after_search: bool = False,
    **flags: Any,
) -> None:
    """Runs the study in a file, or else a grid over `config`."""
    if bool(study) == bool(config) or (arg and config):
        raise BrdsError(
            "give either a study's file with any --arg, or a --config such as quickstart"
        )
    from brds.launch import Study, running, study_file

    flags["set"] = [*flags.get("set", ()), *(f"{k}={v}" for k, v in overrides.items())]
    file = Path(study) if study else None
    chosen = study_file.load(file, running.pairs("arg", arg)) if file else Study(str(config), [{}])
    if stop_after_search:
        chosen = dataclasses.replace(chosen, hardware=False)
    running.Launch(**flags).run(chosen, file)


def check(candidates: str = "1,4,16,64", units: int = 128) -> None:
    """Holds this machine's devices against its CPU, and times a sweep step."""
    counts = [count.strip() for count in candidates.split(",") if count.strip()]
    if not all(count.isdecimal() and 1 <= int(count) <= 1024 for count in counts):
        raise BrdsError(f"--candidates is {candidates!r}; give numbers from 1 to 1024, as 1,4,16")
    if not 1 <= units <= 8192:
        raise BrdsError(f"--units is {units}; give a number from 1 to 8192")
    from brds.stages.check import command

    command.run(list(map(int, counts)), units)


def inspect(model: str) -> None:
    """Prints a model's recurrent layers and any graph, and the flags that would compress them."""
    from brds.interop import found, heads, models

    reading = models.read(model)
    if not reading.layers:
        found.choose(reading, (), model)
    stacks = found.stacks(reading.layers)
    advice = heads.advice(reading, stacks[-1]) if stacks else None
    print(summary.of_layers(reading.layers, stacks, advice))
    if reading.runtime:
        from brds.interop.whole import lifting, parting

        try:
            graph = network.of_graph(*parting.part(lifting.open_model(Path(model)).nodes))
            graph += "\nTo compress all that can go on the chip, give --scope=chip"
        except BrdsError as error:
            graph = f"--scope=chip cannot take it: {error}"
        print(f"\n{graph}")


def verify(
    workdir: str | None = None,
    bundle: str | None = None,
    inputs: str | None = None,
    simulator: str | None = None,
    **reading: str,
) -> None:
    """Simulates a bundle's RTL, and compares its words with the emulator's."""
    folder, saved = _bundle(bundle, workdir), Workdir(workdir).saved_config() if workdir else None
    from brds.stages.bundles import replay

    mhz = saved.hw.mhz if saved and not bundle else None
    print(replay.verify(folder, inputs, simulator, mhz, **reading))


def synth(
    overrides: Overrides,
    workdir: str | None = None,
    bundle: str | None = None,
    board: str | None = None,
    baud: int | None = None,
    lpf: str | None = None,
    **placing: Any,
) -> None:
    """Synthesises a bundle, and for an ECP5 places and routes it too."""
    folder, source = _workdir(workdir), _bundle(bundle, workdir)
    saved, results = folder.saved_values(), folder.results()
    if saved and source.resolve() != folder.bundle.resolve():
        raise BrdsError(f"{folder.path} holds a run of its own; give --bundle a new --workdir")
    if baud is not None and board is None:
        raise BrdsError("only a board has a serial port; give --board, or leave out --baud")
    from brds.stages.bundles import synth as stage

    hw = stage.target(saved, overrides, board)
    pins = None if lpf is None else stage.read_pins(Path(lpf))
    fitted = None if board is None else stage.boards.choose(board, lpf, pins, hw.mhz, baud)
    placement = stage.Placement(pins=None if pins is None else pins.encode(), **placing)
    with folder.locked() if source.is_dir() else contextlib.nullcontext():
        found = stage.synthesise(source, folder, hw.device, hw.mhz, placement, fitted)
        if isinstance(results, Trained | WholeModel):
            from brds.report import page

            page.write(results, found, folder.report_file)
    if found.failure:
        raise BrdsError(found.failure)
    print(hardware.of_synthesis(found, hw.steps_per_second, folder.synth))


def board(workdir: str | None = None, bundle: str | None = None, **request: Any) -> None:
    """Streams inputs through a board, and compares its words with the emulator's."""
    folder, built = _bundle(bundle, workdir), Workdir(workdir).synthesis() if workdir else None
    if built and built.baud:
        request.setdefault("baud", built.baud)
    from brds.stages.bundles import board as stage

    print(stage.run(folder, **request))


def report(workdir: str | None = None) -> None:
    """Writes a run's report again, and prints its summary."""
    folder = _workdir(workdir)
    if not isinstance(results := folder.results(), Trained | WholeModel):
        raise BrdsError(f"{folder.path} has no results yet; use brds run first")
    from brds.report import page

    with folder.locked():
        page.write(results, folder.synthesis(), folder.report_file)
    print(_summary(folder))


def data(overrides: Overrides, workdir: str | None = None, config: str | None = None) -> None:
    """Prints what the task reads from its data, as JSON."""
    resolved = _config(config, overrides, Workdir(workdir) if workdir else None)
    from brds.stages import assembly

    facts = dict(assembly.load_task(resolved).facts)
    for warning in summary.data.warnings(facts):
        progress.note(warning)
    print(files.to_json(facts), end="")


def estimate(
    overrides: Overrides,
    config: str | None = None,
    input_size: int | None = None,
    keep_x: int | None = None,
    keep_h: int | None = None,
    json: bool = False,
) -> None:
    """Prints the modelled cost of a shape that has no weights yet."""
    if config is None and (input_size is None or "model.hidden_size" not in overrides):
        raise BrdsError("give --input_size and --hidden_size, or a --config to take them from")
    resolved = loading.resolve(
        overriding.overlaid(loading.read(config) if config else {}, overrides)
    )
    from brds.stages import sizing

    cost = sizing.estimate(
        resolved, input_size, keep_x, keep_h, overriding.sizes_by_hand(overrides)
    )
    print(files.to_json(to_plain(cost)).rstrip() if json else hardware.of_cost(cost))
