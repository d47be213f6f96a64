"""The released interface may grow, and must keep all that it had. Never edit the fixture."""

import json

import pytest

from tests import surface

RELEASED = json.loads((surface.FIXTURES / "interface_1.json").read_text())


def test_every_call_of_a_public_name_still_binds():
    now = surface.names()
    for name, before in RELEASED["names"].items():
        positional = [parameter for parameter in before if not parameter.startswith("*")]
        assert now[name][: len(positional)] == positional, name
        assert set(before) <= set(now[name]), name
        assert all("=" in added for added in set(now[name]) - set(before)), name


def test_a_task_needs_no_member_that_it_did_not():
    def required(names):
        return {name for name in names if name.startswith("brds.tasks.Task.")}

    assert required(surface.names()) == required(RELEASED["names"])


def test_every_command_keeps_its_operands_and_flags():
    now = surface.commands()
    for command, before in RELEASED["commands"].items():
        assert now[command]["operands"] == before["operands"], command
        assert set(before["flags"]) <= set(now[command]["flags"]), command
    assert set(RELEASED["presets"]) <= set(surface.presets())


def test_every_config_field_keeps_its_type_default_range_and_choices():
    now = surface.fields()
    for name, before in RELEASED["fields"].items():
        assert set(before["choices"]) <= set(now[name]["choices"]), name
        assert now[name] | {"choices": []} == before | {"choices": []}, name


@pytest.mark.slow
@pytest.mark.parametrize("run", surface.RUNS)
def test_results_keep_every_key(run, tmp_path):
    assert set(RELEASED["results"][run]) <= surface.keys(surface.RUNS[run](tmp_path))
