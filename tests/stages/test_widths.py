import dataclasses

import pytest

from brds.configs.hardware import Hardware, Pins
from brds.hw import calibration
from brds.stages.hardware import designing
from brds.stages.pipeline import run_stages
from brds.stages.run import Run
from brds.stages.workdir import Workdir


@pytest.mark.parametrize(
    ("earlier", "now", "kept"),
    [
        ({}, {"bits": 10}, {8, 12, 16}),
        ({"finetune_steps": 9, "mhz": 50}, {"bits": 9, "name": "other"}, {8, 10, 12, 16}),
        ({"frac": Pins(x=3)}, {"bits": 10}, {8, 12}),
        ({}, {"bits": 10, "rounding": "nearest"}, set()),
        ({}, {"bits": 10, "lanes_x": 1}, set()),
        ({"steps_per_second": 9e3}, {"steps_per_second": 9e3, "mhz": 50}, set()),
    ],
)
def test_scores_are_kept_only_where_nothing_that_they_rest_on_has_changed(earlier, now, kept):
    assert designing.widths_scored_alike(Hardware(**earlier), Hardware(**now)) == kept


@pytest.mark.slow
def test_a_new_width_calibrates_only_itself(workdir, monkeypatch):
    folder, calibrated, calibrate = Workdir(workdir), [], calibration.calibrate

    def counting(settings, *arguments):
        calibrated.append(settings.datapath.cell.bits)
        return calibrate(settings, *arguments)

    def scores(**changes):
        config = folder.saved_config()
        hw = dataclasses.replace(config.hw, widths=(5, 7), **changes)
        run_stages(Run(folder, dataclasses.replace(config, hw=hw)), ["emulate"])
        return {width.bits: width.valid for width in folder.results().hardware.widths}

    before = scores(bits=7)
    monkeypatch.setattr(calibration, "calibrate", counting)
    after = scores(bits=6)
    assert calibrated == [6] and after == before | {6: after[6]} and len(set(after.values())) == 3
