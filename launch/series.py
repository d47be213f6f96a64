"""Does the series preset beat the last value, on public data?

Grid: three series that come with statsmodels, each with three seeds, at 87.5% and 16 bits.
Command: brds launch launch/series.py --root=runs/series --arg=data=DIR
    DIR is the folder statsmodels/datasets of that package.
Cost: 9 dense models and 9 whole runs.
Result: on test data, the 16-bit design's root mean squared error is 0.376 on CO2, 17.7 on sunspots
    and 3.17 on equipment, where the last value has 0.501, 29.3 and 11.63. See docs/results.md.
"""

from brds.launch import Study

_SERIES = {
    "co2": {"data.gaps": "fill"},  # Some weeks have no reading.
    "sunspots": {},
    "elec_equip": {},
}


def get_study(data: str) -> Study:
    """Returns a forecast of each series, one step ahead."""
    points = {
        name: {"data.path": f"{data}/{name}/{name}.csv", **fields}
        for name, fields in _SERIES.items()
    }
    return Study("series", points, {"hw.widths": ()}, seeds=range(3))
