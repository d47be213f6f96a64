"""What --help and --helpfull print."""

import textwrap

from brds.cli.arguments import COMMANDS, FIELDS, FLAGS
from brds.configs import parsing
from brds.configs.presets import PRESETS


def _rows(rows: dict[str, str], indent: int) -> str:
    hang = " " * (indent + 2)
    return "\n".join(
        textwrap.fill(f"  {name:<{indent - 1}} {text}", 100, subsequent_indent=hang)
        for name, text in rows.items()
    )


def usage(command: str) -> str:
    """Returns a command with its operands, as in "brds inspect MODEL"."""
    form = "[{}]" if COMMANDS[command].may_omit_operands else "{}"
    return " ".join(
        ["brds", command, *(form.format(o.upper()) for o in COMMANDS[command].operands)]
    )


def render(command: str | None, full: bool) -> str:
    """Returns the help of one command, or of brds; `full` adds every config field."""
    if command:
        rows = {f"--{name}": FLAGS[name][1] for name in COMMANDS[command].flags}
        rows |= {f"--{name}": FIELDS[f].help for name, f in COMMANDS[command].aliases.items()}
        text = f"{usage(command)}: {COMMANDS[command].summary}\n\n{_rows(rows, 20)}\n"
    else:
        presets = {name: (make.__doc__ or "").split("\n")[0] for name, make in PRESETS.items()}
        text = (
            "brds shrinks a recurrent model as far as the loss that you state allows, emulates\n"
            "its accelerator bit for bit, and builds it for an FPGA.\n\n"
            "  brds compress model.onnx inputs.npy --scope=chip --tolerance=0.02 --workdir=runs/a\n"
            "  brds run --config=quickstart --workdir=runs/b\n"
            "  brds run --config=quickstart --workdir=runs/c --config.data.path=book.txt\n"
            "  brds run --workdir=runs/b --bits=10\n"
            "  brds run --workdir=runs/d --dense_from=runs/b --sparsity=0.95\n\n"
            f"Commands (brds COMMAND --help gives their flags):\n"
            f"{_rows({name: c.summary for name, c in COMMANDS.items()}, 13)}\n\n"
            f"Presets:\n{_rows(presets, 13)}\n"
        )
    if not full:
        return f"{text}\nOverride any field as --config.FIELD=VALUE; --helpfull lists them."
    rows = {}
    for name, field in FIELDS.items():
        choices = f" ({' | '.join(field.choices)})" if field.choices else ""
        rows[f"--config.{name}"] = f"{field.help}{choices} Default: {parsing.shown(field.default)}."
    return f"{text}\nConfig fields (a preset changes some defaults):\n{_rows(rows, 36)}"
