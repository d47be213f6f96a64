"""What `brds compress --scope=chip` did to a whole model, in words."""

import shlex
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from brds.report import frontier, verdict
from brds.report.figures import in_bytes, share
from brds.report.summary import table
from brds.results.run import WholeModel


def _printable(lines: Sequence[str]) -> str:
    """Returns lines without the control characters that a file's names may have."""
    return "\n".join("".join(filter(str.isprintable, line)) for line in lines)


def _short(name: str) -> str:
    return name if len(name) <= 40 else f"...{name[-37:]}"


def block_rows(results: WholeModel) -> list[list[str]]:
    """Returns a row for each block, after a header."""
    header = ["Block", "Kind", "Weights", "Kept", "Bits", "Bytes", "Cycles", "Error here"]
    return [header] + [
        [
            _short(block.name),
            block.kind,
            *(
                (f"{block.weights:,}", f"{block.kept / block.weights:.0%}")
                if block.weights
                else ("", "")
            ),
            ", ".join(map(str, block.weight_bits)),
            f"{block.bytes:,}",
            f"{block.cycles:,}",
            share(block.error),
        ]
        for block in results.network.blocks
    ]


def _host(results: WholeModel) -> Iterator[str]:
    for side in ("before", "after"):
        if nodes := [node for node in results.network.host if node.is_before == (side == "before")]:
            stopped = [node for node in nodes if node.problem] or nodes
            last = stopped[-1] if side == "before" else stopped[0]
            cause = (
                f"{last.kind} {_short(last.name)!r} cannot go on it, as {last.problem}"
                if last.problem
                else "they pass it by"
            )
            count = f"{len(nodes)} operation{'s' * (len(nodes) > 1)}"
            yield f"The host runs {count} {side} the chip, from hw/host/{side}.*: {cause}."


def engine(results: WholeModel) -> str:
    """Returns the engine's speed, and whether it fits its device."""
    cost, step = results.network.cost, "step" if results.network.has_steps else "sample"
    lanes = "one lane takes" if cost.lanes == (1,) else f"{cost.lanes[0]} lanes take"
    if cost.lanes[1:]:
        lanes = f"{len(cost.lanes)} engines, of {', '.join(map(str, cost.lanes))} lanes, take"
    lacking = " and ".join(cost.lacking_on(cost.device))
    fit = (
        f"fits {cost.device.name}"
        if cost.fits
        else f"does not fit {cost.device.name}, with {lacking}"
    )
    return (
        f"Engine, modelled: {lanes} {cost.cycles_per_step:,} cycles a {step}, "
        f"which is {cost.steps_per_second:,.0f} a second at {cost.mhz:g} MHz, and it {fit}"
    )


def _warnings(results: WholeModel) -> Iterator[str]:
    judged, facts, missed = results.verdict.emulated, results.network, results.design.missed
    for check in results.verdict.checks:
        if not check.passed:
            yield f"{verdict.fault_of(check)}; {verdict.WIDER_WORDS}"
    if missed:
        yield f"this design does not hold the tolerance, as {missed}"
    elif judged and not facts.tolerance and verdict.is_large(results.verdict.basis, judged):
        yield "this is a large loss; to lose less, give a --tolerance, in a new workdir"


def lines(results: WholeModel) -> list[str]:
    """Returns the verdict's lines."""
    basis, judged, design = results.verdict.basis, results.verdict.emulated, results.design
    assert judged
    found = [
        verdict.opening(results.size, basis, judged),
        f"The design has {design.sparsity:.1%} sparsity and {frontier.network_widths(design)}.",
        *[verdict.stored(results.size)] * bool(results.size.host_bytes),
        *_host(results),
        *verdict.other_measures(basis, judged),
    ]
    if results.sparsity:
        change = share(results.verdict.written.error)
        found.append(f"For the pruned copy, in floating point, the change is {change}.")
    if results.network.tolerance:
        found.append(verdict.which_data_chose(results.network.rejected_on_test))
    found += [*verdict.beyond_the_samples(results.verdict.checks), *verdict.limits(basis)]
    return found + [f"Warning: {text}." for text in _warnings(results)]


def refusal(results: WholeModel, workdir: Path) -> str | None:
    """Returns the error for a run whose design is not handed over; otherwise None."""
    design, facts = results.design, results.network
    rate, most = facts.settings["steps_per_second"], facts.cost.steps_per_second
    if rate and most < rate:
        return (
            f"at {facts.cost.mhz:g} MHz the engine does at most {most:,.0f} steps a second, "
            f"not {rate:,.10g}; give a lower --steps_per_second, or a higher --mhz or --tolerance"
        )
    if not design.missed or facts.settings["bits_rule"] == "exactly":
        return None
    widths = (
        f"--weight_bits={max(design.matrix_bits.values())}",
        f"--activation_bits={design.activation_bits}",
    )
    return (
        f"no design holds the tolerance of {share(facts.tolerance)}: with "
        f"{in_bytes(results.size.bytes)}, {design.sparsity:.0%} sparsity and "
        f"{frontier.network_widths(design)}, {design.missed}; give a higher --tolerance or a "
        "larger --device, or export one like it with "
        f"{shlex.join(['brds', 'run', f'--workdir={workdir}', *widths])}"
    )


def of_run(results: WholeModel, outputs: Mapping[str, Path]) -> str:
    """Returns the summary that ends a run."""
    opening = ["", f"Data: {results.data['source']}, read as {results.data['read']}", ""]
    paths = (f"{label + ':':<16}{path}" for label, path in outputs.items())
    return _printable(
        [
            *opening,
            *table(block_rows(results)),
            "",
            engine(results),
            "",
            *paths,
            "",
            *lines(results),
        ]
    )


def of_graph(before: Sequence[Any], chip: Sequence[Any], after: Sequence[Any]) -> str:
    """Returns what `brds inspect` prints of a graph: nodes that have weights or stop the chip."""
    rows, places = [["Operation", "Kind", "Weights"]], ["With --scope=chip"]
    for place, nodes in (("host, before", before), ("chip", chip), ("host, after", after)):
        for node in (node for node in nodes if node.weights or node.problem or len(nodes) < 40):
            rows.append(
                [
                    _short(node.name),
                    node.kind,
                    f"{sum(node.numbers.values()):,}" * bool(node.numbers),
                ]
            )
            places.append(place + f": {node.problem}" * bool(node.problem))
    width = max(map(len, aligned := table(rows)))
    return _printable(
        [f"{row:<{width}}  {place}" for row, place in zip(aligned, places, strict=True)]
    )
