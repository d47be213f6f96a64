"""What does each preset give as it stands?

Grid: one point, at 87.5% and 16 bits. --grid=seed=0,1,2 adds seeds.
Command: brds launch launch/presets.py --root=runs/presets --arg=preset=quickstart
    timit_small also needs --set=data.path=DIR.
Cost: on 2 cores, under three minutes for quickstart, under ten for imdb, and under an hour for
    ptb_small.
Result: the quickstart has a validation perplexity of 3.658 dense, and 3.790 pruned at 16 bits. See
    docs/results.md.
"""

from brds.launch import Study


def get_study(preset: str = "quickstart") -> Study:
    """Returns one run of a preset. That of ptb_small stops after 5 of its 13 epochs."""
    shorter = {"train.epochs": 5, "train.evaluations": 5} if preset == "ptb_small" else {}
    return Study(preset, {preset: {}}, shorter, folder=preset)
