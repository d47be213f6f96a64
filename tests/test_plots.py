import pytest
from matplotlib.figure import Figure

from brds.report import plots


@pytest.mark.parametrize(("level", "scale"), [(0, "linear"), (0.01, "log")])
def test_a_level_of_zero_keeps_the_scale_linear(level, scale):
    axes = Figure().subplots()
    axes.plot([50, 50], [0.46, 0.09])
    axes.axhline(level)
    axes.dataLim.intervaly = max(level, 1e-17), 0.46
    plots.fit_scale(axes)
    assert axes.get_yscale() == scale
