import json
import shutil

import pytest

from brds.results import run
from brds.results.records import to_plain
from brds.stages.workdir import Workdir
from tests.helpers import FIXTURES, results


def rewritten(plain):
    return json.loads(json.dumps({"format": plain["format"], **to_plain(run.parse(plain))}))


@pytest.fixture
def old(tmp_path):
    shutil.unpack_archive(FIXTURES / "format_1.tar.gz", tmp_path, filter="data")
    return tmp_path / "format_1"


@pytest.fixture
def released(old):
    """As today's brds saves it again."""
    workdir = Workdir(old)
    workdir.save_results(workdir.results())
    return results(old)


def test_released_results_are_written_back_as_they_were_with_todays_cost(old, request):
    before, after = results(old), request.getfixturevalue("released")
    assert rewritten(after) == after
    cost, new_cost = (found["hardware"].pop("cost") for found in (before, after))
    settings, new_settings = (found["hardware"].pop("settings") for found in (before, after))
    stored, size = before["hardware"].pop("storage_bits"), after.pop("size")
    assert 8 * size["float_bytes"] == stored["dense_float32"]
    assert json.dumps(after, sort_keys=True) == json.dumps(before, sort_keys=True)
    assert settings.items() <= new_settings.items()
    assert cost.keys() < new_cost.keys() and cost["dsps"] == new_cost["dsps"]


def test_a_diverged_test_score_is_not_taken_for_a_missing_one(released):
    released["best"]["test"] = None
    again = rewritten(released)
    assert again["best"]["test"] is None and "test" not in again["uniform"]


def test_the_type_says_how_far_a_run_has_come(released):
    kinds = []
    for key in ("hardware", "best", "dense", "seconds"):
        kinds.append(type(run.parse(released)))
        del released[key]
    assert kinds == [run.Emulated, run.Searched, run.Trained, run.Begun]


@pytest.mark.parametrize("damage", [{"best": {}}, {"dense": None}, {"sparsity": "high"}])
def test_damaged_results_get_one_line(brds, released, tmp_path, damage):
    (tmp_path / "results.json").write_text(json.dumps(released | damage))
    brds("report", f"--workdir={tmp_path}").assert_refused("results.json is damaged")
