"""What the paper's figures share: finish a study of launch/, write a CSV, and draw from it."""

import csv
import io
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
from absl import flags
from matplotlib.figure import Figure

from brds.cli import arguments
from brds.datasets.decoding import read_text
from brds.launch import gather, running, study_file
from brds.launch.gather import Row
from brds.launch.plan import Job
from brds.report.plots import STYLE
from brds.results.run import Searched
from brds.stages.workdir import Workdir
from brds.support import files, pipes
from brds.support.errors import BrdsError, first_line
from launch import paper

_REDRAW = flags.DEFINE_string("redraw", None, "Only draw this CSV's plot, beside it.")
SIZE = flags.DEFINE_enum(
    "size",
    "small",
    list(paper.SIZES),
    "toy takes minutes, small hours of a CPU; full is the paper's.",
)
DATA = {
    "ptb": flags.DEFINE_string("ptb", None, "The folder of Penn Treebank; unset, it is fetched."),
    "timit": flags.DEFINE_string("timit", None, "The folder of TIMIT, or of NLTK's sample of it."),
    "imdb": flags.DEFINE_string("imdb", None, "IMDB's archive or folder; unset, it is fetched."),
}
for _name in arguments.LAUNCH_FLAGS:
    arguments.define(_name, *arguments.FLAGS[_name], flags.FLAGS)

Finished = Sequence[tuple[Job, Searched]]

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, PINK, SKY, GREY = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#cc79a7",
    "#56b4e9",
    "#6b7280",
)


def launcher() -> running.Launch:
    given = {name: flags.FLAGS[name].value for name in arguments.LAUNCH_FLAGS}
    return running.Launch(**{name: value for name, value in given.items() if value is not None})


def folder() -> Path:
    return launcher().folder / SIZE.value


def planned(name: str, **given: str) -> list[Job]:
    """The jobs of a file in launch/, given these arguments."""
    return launcher().jobs_of(study_file.load(Path(paper.__file__).with_name(f"{name}.py"), given))


def paper_jobs(name: str, task: str = "ptb", /, **more: str) -> list[Job]:
    """The same for one of the paper's, at the size and on the data that the flags give."""
    if task == "timit" and not DATA[task].value:
        raise BrdsError("TIMIT cannot be fetched; give --timit=DIR, or leave it out of --tasks")
    return planned(name, size=SIZE.value, data=DATA[task].value or "", **more)


def exit_status(name: str, words: Sequence[str], work: Callable[[], int]) -> int:
    """Runs a script's `work`, and gives whatever its user can mend as one line."""
    try:
        if words[1:]:
            raise BrdsError(f"unexpected argument {words[1]!r}; give only flags, and see --help")
        with pipes.outliving_readers():
            return work()
    except (BrdsError, OSError) as error:
        print(f"{name}: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"{name}: interrupted; run the same command to resume", file=sys.stderr)
        return 130


class Study(NamedTuple):
    name: str
    jobs: Callable[[], list[Job]]
    measure: Callable[[Finished], Iterable[Row]]  # From the points that are finished.
    draw: Callable[[Figure, list[Row]], None]
    summarise: Callable[[list[Row]], list[str]]  # Markdown tables.

    def main(self, words: Sequence[str]) -> int:
        return exit_status(self.name, words, self._run)

    def _run(self) -> int:
        if _REDRAW.value:
            self.show(Path(_REDRAW.value).expanduser())
            return 0
        jobs = self.jobs()
        if (failed := launcher().execute(jobs)) is None:
            return 0
        points = [job for job in jobs if job.command != "train"]
        finished = [
            (job, Workdir(job.workdir).results_at(Searched)) for job in points if job.is_finished()
        ]
        rows = [{key: rounded(cell) for key, cell in row.items()} for row in self.measure(finished)]
        if not rows:
            raise BrdsError(f"no point is finished; see the logs under {folder()}")
        gather.write_csv(rows, path := folder() / f"{self.name}.csv")
        self.show(path)
        if len(finished) < len(points):
            print(f"Only {len(finished)} of {len(points)} points are finished.")
        return int(failed > 0)

    def show(self, path: Path) -> None:
        show(path, self.name, self.draw, self.summarise)


def show(
    path: Path,
    name: str,
    draw: Callable[[Figure, list[Row]], None],
    summarise: Callable[[list[Row]], list[str]],
) -> None:
    """Writes the plot beside the CSV, and prints the tables."""
    rows, image = read_csv(path), io.BytesIO()
    with matplotlib.rc_context(STYLE):  # type: ignore[arg-type]
        figure = Figure(layout="constrained")
        try:
            draw(figure, rows)
            tables = summarise(rows)
        except (LookupError, TypeError, ValueError) as error:
            raise BrdsError(
                f"{path} is not as {name} writes it ({first_line(repr(error))}); "
                f"give its {name}.csv"
            ) from error
        figure.savefig(image, format="png", dpi=110)
    files.write_bytes(path.with_suffix(".png"), image.getvalue())
    print(*tables, f"Drew {path.with_suffix('.png')} from {path.name}.", sep="\n\n")


def rounded(cell: Any) -> Any:
    return float(f"{cell:.6g}") if isinstance(cell, float) else cell


def _parsed(cell: str) -> Any:
    try:
        return float(cell.replace(",", "."))  # Some spreadsheets save a decimal comma.
    except ValueError:
        return cell.strip() or None


def read_csv(path: Path) -> list[Row]:
    """Numbers come back as floats, and empty cells as None."""
    if path.suffix.lower() != ".csv" or not path.is_file():
        raise BrdsError(f"{path} is not a .csv file; give the one that this script wrote")
    lines = read_text(path).splitlines() or [""]
    table = csv.reader(lines, delimiter=max(",;\t", key=lines[0].count))
    header, *rows = [cells for cells in table if any(cells)] or [[]]
    if not rows:
        raise BrdsError(f"{path} has no rows; run the script again to write it")
    names = [name.strip().lower() for name in header]
    return [dict(zip(names, map(_parsed, cells), strict=False)) for cells in rows]


def where(rows: Iterable[Row], **wanted: Any) -> list[Row]:
    return [row for row in rows if all(row[key] == value for key, value in wanted.items())]


def distinct(rows: Iterable[Row], key: str) -> list[Any]:
    return list(dict.fromkeys(row[key] for row in rows))


def column(rows: Iterable[Row], key: str, scale: float = 1) -> list[float]:
    """For plotting: a diverged score leaves a gap."""
    return [float("nan") if row[key] is None else scale * row[key] for row in rows]


def shown(rows: Sequence[Row], key: str, scale: float = 1, digits: int = 1) -> str:
    """The cell of the first of `rows`, if there is one."""
    return f"{column(rows, key, scale)[0]:,.{digits}f}" if rows else ""


def percent(fraction: float) -> str:
    return f"{100 * fraction:.4g}%"


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(cells) + " |" for cells in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])
