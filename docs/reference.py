"""Writes the manual's reference pages from the code: `python docs/reference.py`."""

import itertools
from collections.abc import Iterable
from pathlib import Path

from brds.cli import helptext
from brds.cli.arguments import COMMANDS, FIELDS, FLAGS
from brds.configs import parsing

_MOST_CHOICES = 8  # A longer list has a page of its own.
_OPEN_ENDS = "inf)", "1e9]"  # A range that ends so says nothing that a reader needs.


def _table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    names = list(header)
    cells = ([cell.replace("|", r"\|").replace("<", r"\<") for cell in row] for row in rows)
    lines = (f"| {' | '.join(row)} |" for row in cells)
    return "\n".join([f"| {' | '.join(names)} |", "|---" * len(names) + "|", *lines])


def _page(title: str, *parts: str) -> str:
    return (
        "\n\n".join([f"# {title}", "<!-- docs/reference.py writes this page. -->", *parts]) + "\n"
    )


def _meaning(field: parsing.Option) -> str:
    if field.choices and len(field.choices) > _MOST_CHOICES:
        return f"{field.help} Any of [these words](inputs.md#settling-a-doubt)."
    if field.choices:
        return f"{field.help} One of {', '.join(f'`{choice}`' for choice in field.choices)}."
    is_bounded = field.within and not field.within.endswith(_OPEN_ENDS)
    return f"{field.help} In {field.within}." if is_bounded else field.help


def _fields() -> str:
    parts = [
        "Set any of these as `--config.FIELD=VALUE`, or in a [config file](usage.md#configs). A "
        "preset changes some of the defaults. Lists are separated by commas, and `auto` unsets a "
        "field."
    ]
    for section, names in itertools.groupby(
        FIELDS, lambda name: name.count(".") and name.split(".")[0]
    ):
        rows = ((f"`{n}`", parsing.shown(FIELDS[n].default), _meaning(FIELDS[n])) for n in names)
        parts += [f"## {section or 'General'}", _table(("Field", "Default", "Meaning"), rows)]
    return _page("Config fields", *parts)


def _commands() -> str:
    commands = (
        (
            f"`{helptext.usage(name)}`",
            own.summary,
            " ".join(f"`--{flag}`" for flag in (*own.flags, *own.aliases)),
        )
        for name, own in COMMANDS.items()
    )
    used = dict.fromkeys(flag for own in COMMANDS.values() for flag in own.flags)
    return _page(
        "Commands and flags",
        _table(("Command", "What it does", "Its flags"), commands),
        "A flag that is not below is short for the [config field](config.md) whose name ends in "
        "it. The exception is the `--layers` of `brds compress`, which is `model.names`.",
        _table(("Flag", "Meaning"), ((f"`--{flag}`", FLAGS[flag][1]) for flag in used)),
    )


def pages() -> dict[str, str]:
    """Returns the text of each page, by its file name."""
    return {"commands.md": _commands(), "config.md": _fields()}


if __name__ == "__main__":
    for name, text in pages().items():
        Path(__file__).with_name(name).write_text(text, encoding="utf-8")
