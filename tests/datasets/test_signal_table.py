"""Tables of numbers as people save them: no step is dropped or added without a word."""

import numpy as np
import pytest

from brds.configs.data import Data
from brds.datasets.series import arrays
from brds.datasets.tables import signal_table
from brds.support.errors import BrdsError

STEPS = np.random.default_rng(0).normal(size=(400, 3)).round(4).astype("f4")
ROWS = [",".join(f"{value:.4f}" for value in step) for step in STEPS]


@pytest.fixture
def read(tmp_path):
    def of(text, width, columns="", assume="", encoding="utf-8"):
        text = text if isinstance(text, str) else "\n".join(text) + "\n"
        (path := tmp_path / "a.CSV").write_bytes(text.encode(encoding))
        columns, assume = (tuple(filter(None, words.split(","))) for words in (columns, assume))
        return signal_table.read(path, width, Data(columns=columns, assume=assume))

    return of


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("0.5,-1\n2,3e0", "utf-8"),
        ('"links","höhe"\r\n0.5, -1\r\n\r\n2,3\r\n', "cp1252"),
        ('"left, V","right\nV"\n"0,5",-1\n2,3\n', "utf-8"),
        ("a;b;\n0,5;-1;\n2;3;\n", "utf-8-sig"),
        ("a\tb\n0.5\t-1\n2\t3\n", "utf-16"),
        (",a,b\n0,0.5,-1\n1,2,3\n", "utf-8"),
        (",0,1\n0,0.5,-1\n1,2,3\n", "utf-8"),
        ('"a" "b"\n"1" 0.5 -1\n"2" 2 3\n', "utf-8"),
        ("time,1,2\n0.1,0.5,-1\n0.2,2,3\n", "utf-8"),
        ("\uff10.\uff15,\xa0-1\n2,3\n", "utf-8"),
        ("# a b\n0.5 -1\n2   3\n", "utf-8"),
        ("0,5 -1,0\n2,0\t 3,0\n", "utf-8"),
        ("Rate,100\nt,a,b\ns,V,V\n0,0.5,-1\n1,2,3\n", "utf-8"),
        ("a,b,state\n0.5,-1,on\n2,3,off\n", "utf-8"),
        ("sep=;\nRun 7, May;\n;\na;b\n0,5;\u22121\n2;3\n;\n", "utf-8"),
    ],
)
def test_a_table_is_the_same_however_it_was_saved(read, text, encoding):
    assert read(text, 2, encoding=encoding).tolist() == [[0.5, -1], [2, 3]]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["a,b,c", *["1.0,NA,NA"] * 3, *ROWS], "line 2 .* missing value, 'NA', in column 2"),
        (["NA,NA,NA", *ROWS], "line 1 .* missing value"),
        (["a,b,c", *["1.0,2.0,"] * 350, *ROWS], "line 2 .* missing value in column 3"),
        ([*["1.0,,"] * 30, *ROWS], "line 1 .* missing value in column 2"),
        ([",1.5,2.5", *ROWS], "line 1 .* missing value in column 1"),
        (["a,b,c", ",,", *ROWS], "line 2 .* is empty"),
        ([*ROWS[:350], ",,", ",,", *ROWS], "line 351 .* is empty"),
        ([*ROWS, "1,nan,3"], "line 401 .* missing value, 'nan'"),
        ([*ROWS, "End of data"], "line 401 .* 'End of data'"),
        ([*ROWS[:2], "a,b,c", *ROWS], "line 3 .* 'a' in column 1"),
        (["a,b,c", "err,1.5,2", *ROWS], "line 2 .* 'err' in column 1"),
        (["1,2,4", "", "3,#DIV/0!,4", *ROWS], "line 3 .* '#DIV/0!', in column 2"),
        ([*ROWS[:5], "1,178.5,3,4", *ROWS], "line 6 .* 4 cells, but the table has 3"),
        ([*ROWS[:5], '1,"2,3', *ROWS], "line 6 "),
        ([*ROWS, "1,1e39,1"], "line 401 .* too large"),
        (["time,a,b,c", *(f"{n},{r}" for n, r in enumerate(ROWS)), "Sum,1,2,3"], "line 402 "),
        (["ovf,ovf,ovf", *ROWS], "line 1 .* 'ovf' in column 1"),
        (["a,b,c", *(row.replace(".", ",") for row in ROWS)], "line 2 .* both decimal marks"),
        (["a,b,c"], "no plain numbers"),
        ([""], "is empty"),
    ],
)
def test_the_first_line_at_fault_is_named(read, lines, cause):
    with pytest.raises(BrdsError, match=cause):
        read(lines, 3)


@pytest.mark.parametrize(
    "remarks", [{5: '"loose', 9: '"tight'}, {5: '"loose', 9: 'by 2"'}, {5: '"in two\nlines"'}]
)
def test_quotes_in_remarks_cost_no_step(read, remarks):
    lines = ["a,b,c,note", *(f"{row},{remarks.get(n, 'ok')}" for n, row in enumerate(ROWS))]
    assert np.array_equal(read(lines, 3), STEPS)


@pytest.mark.parametrize("gap", ["", '""', "NA", "<0.5"])
@pytest.mark.parametrize("line", [2, 4])
def test_a_lone_column_loses_no_step_either(read, gap, line):
    lines = ["level", "0.5", "0.25", "0.75", "1.5"]
    lines.insert(line - 1, gap)
    with pytest.raises(BrdsError, match=f"line {line} "):
        read(lines, 1)


def test_empty_rows_are_left_out_only_with_a_word(read, capsys):
    assert np.array_equal(read([*ROWS[:9], ",,", *ROWS[9:]], 3, assume="spacing"), STEPS)
    assert np.array_equal(read([*ROWS, ",,", ",,"], 3), STEPS)
    assert "ends in 2 empty rows" in capsys.readouterr().err


@pytest.mark.parametrize("width", [1, 2, 3])
def test_pandas_numbered_columns_are_a_header(read, width):
    lines = [",".join(row.split(",")[:width]) for row in ["0,1,2", *ROWS]]
    assert np.array_equal(read(lines, width), STEPS[:, :width])


@pytest.mark.parametrize(
    "lines",
    [["0", "0.25", "0.5"], ["0,1", "0.25,0.97"], ["0,1,2", "4,5,6"], ["400,450", "0.50,1.25"]],
)
def test_a_first_row_that_may_be_either_is_asked_about(read, lines):
    width = lines[0].count(",") + 1
    with pytest.raises(BrdsError, match=r"line 1 .*--assume=no_header.*--assume=header"):
        read(lines, width)
    assert len(read(lines, width, assume="no_header")) == len(lines)
    assert len(read(lines, width, assume="header")) == len(lines) - 1


@pytest.mark.parametrize("lines", [["0.0", "0.25"], ["1", "0.25"], ["0,0", "0.50,1.25"]])
def test_a_first_row_of_whole_numbers_is_otherwise_a_step(read, lines):
    assert len(read(lines, lines[0].count(",") + 1)) == 2


@pytest.mark.parametrize(
    ("header", "clock"),
    [
        ("time,", lambda n: f"{n / 100:.2f}"),
        ("Time (s),", lambda n: f"{n**1.1:.2f}"),
        ("t,", lambda n: n * n),
        ("when,", lambda n: f"2024-01-01T00:{n // 60:02}:{n % 60:02}Z"),
        ("tick,", lambda n: 1_700_000_000 + n),
        (None, lambda n: f"1/2/2024 3:{n % 60:02} PM"),
        (None, lambda n: f"{n / 50:.2f}"),
    ],
)
def test_time_is_never_fed_to_the_model_unasked(read, capsys, header, clock):
    lines = [f"{header}a,b,c"] * bool(header) + [f"{clock(n)},{r}" for n, r in enumerate(ROWS)]
    assert np.array_equal(read(lines, 3), STEPS) and "counts time" in capsys.readouterr().err
    with pytest.raises(BrdsError, match=r"3 features.* 4 inputs.*--columns"):
        read(lines, 4)


def test_columns_are_chosen_by_name_or_number(read):
    lines = ["time,a,B,t,note", *(f"{n},{row}," for n, row in enumerate(ROWS))]
    assert np.array_equal(read(lines, 3), STEPS)  # This t does not only rise.
    assert np.array_equal(read(lines, 2, "t, b"), STEPS[:, [2, 1]])
    assert np.array_equal(read(lines, 3, "2-3,4"), STEPS)
    assert np.array_equal(read(lines, 1, "time")[:, 0], np.arange(400))
    with pytest.raises(BrdsError, match=r"names 2 .* takes 3"):
        read(lines, 3, "a,b")
    for wrong in ("z", "0", "6", "3-2"):
        with pytest.raises(BrdsError, match=f"no column '{wrong}'.* 'time', 'a'.* 1 to 5"):
            read(lines, 1, wrong)


@pytest.mark.parametrize(
    ("text", "as_point", "as_comma"),
    [
        ('"1,234"\t-0.5\n', [1234, -0.5], [1.234, -0.5]),
        ('"1,234",7\n', [1234, 7], [1.234, 7]),
        ("1.234;0,5\n", [1.234, 0.5], [1234, 0.5]),
    ],
)
def test_a_mark_that_may_be_for_thousands_is_asked_about(read, text, as_point, as_comma):
    with pytest.raises(BrdsError, match=r"line 1 .*ambiguous.*decimal_point.*decimal_comma"):
        read(text, 2)
    assert read(text, 2, assume="decimal_point")[0] == pytest.approx(as_point)
    assert read(text, 2, assume="decimal_comma")[0] == pytest.approx(as_comma)


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("1,234;0,5", [1.234, 0.5]),
        ("1.234;2", [1.234, 2]),
        ('"1,234","2,000.5"', [1234, 2000.5]),
        ("1.234;2.000,5", [1234, 2000.5]),
        ("1\u202f234,5;1'000", [1234.5, 1000]),
    ],
)
def test_other_numbers_settle_what_a_mark_means(read, text, wanted):
    assert read(text, 2)[0] == pytest.approx(wanted)


def test_one_column_may_have_decimal_commas(read):
    assert read("Wert\n0,5\n1,25\n2\n", 1)[:, 0].tolist() == [0.5, 1.25, 2]
    assert read("-0,5\n1,25\n", None)[:, 0].tolist() == [-0.5, 1.25]
    assert read("3,5\n1,25\n", 2).tolist() == [[3, 5], [1, 25]]
    with pytest.raises(BrdsError, match="one number or two"):
        read("3,5\n1,25\n", 1)
    assert read("3,5\n1,25\n", 1, assume="decimal_comma")[:, 0].tolist() == [3.5, 1.25]


@pytest.mark.parametrize("text", ["0\n1\n1\n", "0\n0\n1\n1\n", "id,label\n7,0\n8,1\n9,1\n"])
def test_the_count_of_samples_tells_where_labels_begin(tmp_path, text):
    (tmp_path / "y.csv").write_text(text)
    assert arrays.read_labels(tmp_path / "y.csv", 3) == [0, 1, 1]
