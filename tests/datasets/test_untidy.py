"""Text as it is really published: nothing is lost or misread without a word."""

import json
import random

import pytest

from brds.configs.data import Data
from brds.datasets.tables import text_table
from brds.datasets.text import corpus
from brds.support.errors import BrdsError
from tests.helpers import TINY, flags

ROWS = [
    (f"The {('soup', 'song', 'film')[n % 3]} was {('dull', 'fine')[n % 2]}", str(n % 2))
    for n in range(60)
]
WORDS = ["米饭", "今天", "好吃", "面条", "新鲜", "便宜"]


def lines(rows, delimiter=",", header=("text", "label")):
    return "".join(f"{delimiter.join(row)}\n" for row in [*[header] * bool(header), *rows])


@pytest.fixture
def data(brds, tmp_path):
    def run(*options, preset="imdb", **files):
        for name, content in files.items():
            (tmp_path / name.replace("_", ".")).write_text(content, "utf-8")
        path = tmp_path if len(files) > 1 else next(tmp_path.iterdir())
        return brds("data", f"--config={preset}", f"--config.data.path={path}", *options)

    return run


def facts(finished):
    return json.loads(finished.assert_ok().out)


def table(tmp_path, content, **fields):
    (tmp_path / "a.csv").write_text(content, "utf-8")
    return text_table.read_labelled(tmp_path / "a.csv", Data(**fields))


@pytest.mark.parametrize("delimiter", "\t,;")
@pytest.mark.parametrize("label_first", [False, True])
@pytest.mark.parametrize("header", [None, ("text", "label")])
def test_stray_quotes_anywhere_cost_no_row(tmp_path, delimiter, label_first, header):
    rng, order = random.Random(0), slice(None, None, -1 if label_first else 1)
    for _ in range(30):
        rows = list(ROWS)
        for n in rng.sample(range(60), rng.randint(1, 6)):
            form = rng.choice(['"{}', '{}"', 'A 9" {}', '"Hm" {}', 'So "{}"'])
            rows[n] = form.format(rows[n][0]), rows[n][1]
        content = lines([row[order] for row in rows], delimiter, header and header[order])
        assert table(tmp_path, content).examples == rows


def test_quotes_inside_a_quoted_text_need_not_be_doubled(tmp_path):
    content = lines([('"He said "no", twice"', "0"), ('"A \\"fine\\", film"', "1"), *ROWS])
    texts = [text for text, _ in table(tmp_path, content).examples[:2]]
    assert texts == ['He said "no", twice', 'A "fine", film']


def test_a_last_columns_text_may_spill_into_spare_ones(tmp_path):
    rows = [(label, text, "", "") for text, label in ROWS]
    rows[0] = "0", "Dull", " and slow", ""
    found = table(tmp_path, lines(rows, header=("v1", "v2", "", "")))
    assert found.examples == [("Dull, and slow", "0"), *ROWS[1:]]


def test_blank_cells_are_skipped_and_counted(data):
    found = facts(
        data(a_csv=lines([*ROWS[:9], ("", "1"), ("Unrated", ""), ("Lost", "#N/A"), *ROWS[9:]]))
    )
    assert found["rows"] == {"read": 63, "skipped": 3, "causes": {"no text": 1, "no label": 2}}
    assert sum(found["splits"].values()) == 60 and found["columns"] == {
        "text": "text",
        "label": "label",
    }


@pytest.mark.parametrize("header", [None, ("y", "n", "day", "post", "user")])
def test_columns_are_given_by_number(tmp_path, header):
    content = lines(
        [(label, str(n), "Mon", text, "me") for n, (text, label) in enumerate(ROWS)], ",", header
    )
    assert table(tmp_path, content, text_column="4", label_column="1").examples == ROWS
    for wrong in (
        {},
        {"text_column": "3", "label_column": "0"},
        {"text_column": "9", "label_column": "1"},
    ):
        with pytest.raises(BrdsError, match=r"4: '(post|The soup).*numbers from 1"):
            table(tmp_path, content, **wrong)


def test_a_choice_between_label_columns_is_the_users(data):
    rows = [(("toys", "books", "home")[n % 3], *row[::-1]) for n, row in enumerate(ROWS)]
    content = lines(rows, header=("category", "rating", "review"))
    data(a_csv=content).assert_refused("'category' or 'rating'", "--config.data.label_column")
    usual = data("--config.data.assume=usual_label", a_csv=content)
    assert facts(usual)["columns"]["label"] == "category"
    told = data("--config.data.label_column=rating", a_csv=content)
    assert list(facts(told)["classes"]) == ["0", "1"] and not told.err


@pytest.mark.parametrize(
    "hidden",
    [
        lines([(text, "-1") for text, _ in ROWS]),
        lines([(text, "") for text, _ in ROWS]),
        lines([(str(n), text) for n, (text, _) in enumerate(ROWS)], "\t", ("index", "sentence")),
    ],
    ids=["minus one", "blank", "no column"],
)
def test_a_test_set_without_labels_is_not_scored_on(data, hidden):
    done = data(train_csv=lines(ROWS), test_csv=hidden)
    assert list(facts(done)["classes"]) == ["0", "1"] and facts(done)["rows"]["skipped"] == 60
    assert facts(done)["splits"] == {"train": 48, "valid": 6, "test": 6} and "no labels" in done.err


def test_minus_one_is_a_class_where_training_has_it(data):
    rows = [(text, str(2 * int(label) - 1)) for text, label in ROWS]
    assert list(facts(data(train_csv=lines(rows), test_csv=lines(rows)))["classes"]) == ["-1", "1"]


def test_a_label_on_one_row_draws_a_warning(data):
    assert (
        "only one training row has the label '30'"
        in data(a_csv=lines([*ROWS, ("Total", "30")])).assert_ok().err
    )


def test_a_label_that_training_lacks_is_refused(data):
    spelt = lines([(text, ("neg", "pos")[int(label)]) for text, label in ROWS])
    data(train_csv=lines(ROWS), test_csv=spelt).assert_refused("'neg', 'pos'", "'0', '1'")


def sentences(joint, count):
    rng = random.Random(0)
    return [joint.join(rng.choices(WORDS, k=6)) for _ in range(count)]


@pytest.mark.parametrize(("joint", "vocabulary"), [("", 12), (" ", 6)])
def test_unspaced_text_is_split_by_character_and_spaced_text_is_not(data, joint, vocabulary):
    found = facts(data(a_csv=lines([(s, str(n % 2)) for n, s in enumerate(sentences(joint, 60))])))
    assert (found["vocabulary"], found["unknown_share"]) == (vocabulary + 1, 0)
    made = corpus.make_corpus({"train": "\n".join(sentences(joint, 300))}, Data(), "it")
    assert (len(made.vocabulary), made.facts["unknown_share"]) == (vocabulary + 2, 0)


def test_many_unknown_tokens_draw_a_warning(data):
    done = data(a_csv=lines([(f"a b{n} c{n}", label) for n, (_, label) in enumerate(ROWS)]))
    assert facts(done)["unknown_share"] == pytest.approx(2 / 3, abs=1e-3) and "<unk>" in done.err


def test_a_perplexity_of_mostly_unknown_words_is_refused():
    texts = {"train": "".join(f"the word{n} is {('new', 'rare')[n % 2]}{n}\n" for n in range(400))}
    with pytest.raises(BrdsError, match=r"40% .* too low.*assume=rare_words"):
        corpus.make_corpus(texts, Data(), "it")
    assert (
        corpus.make_corpus(texts, Data(assume=("rare_words",)), "it").facts["unknown_share"] == 0.4
    )


@pytest.mark.parametrize(
    ("preset", "head", "row"),
    [
        ("quickstart", "a,b\n", "0.{n},-{n}.5\n"),
        ("quickstart", "", "{n}.25\n"),
        ("quickstart", "Zeit;Wert;Lage\n", "01.02.2024 10:00;{n},5;gut\n"),
        ("imdb", "value,label\n", "{n}.5,{odd}\n"),
    ],
)
def test_a_table_of_numbers_is_not_learnt_as_text(data, preset, head, row):
    content = head + "".join(row.format(n=n, odd=n % 2) for n in range(400))
    data(preset=preset, a_csv=content).assert_refused("table of numbers", "--config=series")
    data("--config.data.assume=text", preset=preset, a_csv=content).assert_ok()


@pytest.mark.parametrize("row", ["{n}+{n}={twice}\n", "{n}. In {twice} it rained\n", "fine,{n}\n"])
def test_text_with_numbers_in_it_is_text(data, row):
    content = "".join(row.format(n=n, twice=2 * n) for n in range(400))
    data(preset="quickstart", a_txt=content).assert_ok()


BOOK = "".join(f"{words}.\n" for words, _ in ROWS) * 6


@pytest.mark.parametrize(
    ("start", "end"),
    [
        (
            "*** START OF THE PROJECT GUTENBERG EBOOK SOUP ***",
            "*** END OF THE PROJECT GUTENBERG EBOOK SOUP ***",
        ),
        (
            "***START OF THIS PROJECT GUTENBERG EBOOK A\nLONG TITLE***",
            "End of Project Gutenberg's Soup",
        ),
        (
            " ***\xa0START\xa0OF  THE\tPROJECT\xa0GUTENBERG EBOOK SOUP ***",
            " ***\xa0END\xa0OF  THE\tPROJECT\xa0GUTENBERG EBOOK SOUP ***",
        ),
    ],
)
def test_project_gutenbergs_wrapper_is_cut(start, end):
    wrapped = f"Title: Soup\n{start}\n{BOOK}{end}\n" + "Terms of use.\n" * 99
    clean, cut = (
        corpus.make_corpus({"train": book}, Data(), "it").facts for book in (BOOK, wrapped)
    )
    assert clean["sha256"] == cut["sha256"] and "Gutenberg" in cut["notes"][0]


@pytest.mark.slow
def test_a_run_gives_its_account_of_the_data(brds, tmp_path):
    (tmp_path / "a.txt").write_text(f"*** START OF THE PROJECT GUTENBERG EBOOK A ***\n{BOOK}")
    start = "train", *TINY, *flags({"data.path": tmp_path / "a.txt", "train.steps": 2})
    done = brds(*start, f"--workdir={tmp_path / 'w'}").assert_ok()
    assert "<unk> in validation" in done.err and "<unk> in validation" in done.out
