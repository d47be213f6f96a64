"""What does each preset give as it stands?

Grid: one point, at 87.5% and 16 bits. --grid=seed=0,1,2 adds seeds.
Command: brds launch launch/presets.py --root=runs/presets --arg=preset=quickstart
    timit_small also needs --set=data.path=DIR.
Cost: on 2 cores, under three minutes for quickstart, about ten for imdb, and under an hour for
    ptb_small.
Result: on validation data, dense and then pruned, quickstart has a perplexity of 4.000 and 4.129,
    ptb_small 118.70 and 111.85, imdb an accuracy of 90.00% and 90.12%, and timit_small a phone
    error rate of 42.7% and 42.9%. See docs/results.md.
"""

from brds.launch import Study


def get_study(preset: str = "quickstart") -> Study:
    """Returns one run of a preset. That of ptb_small stops after 5 of its 13 epochs."""
    shorter = {"train.epochs": 5, "train.evaluations": 5} if preset == "ptb_small" else {}
    return Study(preset, {preset: {}}, shorter, folder=preset)
