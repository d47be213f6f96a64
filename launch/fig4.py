"""Fig. 4: do two ratios beat one?

Grid: six or seven pairs of (Spar_x, Spar_h) at each of 65% and 87.5% overall, on PTB, all pruned by
    magnitude and retrained alike.
Command: brds launch launch/fig4.py --root=runs/paper --jobs=2
Cost: 1 dense model and 2 searches. The paper's five studies take about 2 hours on 2 cores.
Result: at 87.5%, 84.5 / 90.5 has a validation perplexity of 123.7, against 125.1 for one ratio. At
    65%, 60 / 70 has 112.5 against 112.9. See docs/paper.md.
"""

import paper

from brds.launch import Study


def get_study(size: str = "small", data: str = "") -> Study:
    """Returns a search at each sparsity that retrains all its pairs to the end."""
    every_pair = {"search.criterion": "magnitude", "search.halving": False}
    points = [
        every_pair | {"search.sparsity": sparsity, "search.spar_x": spar_x}
        for sparsity, spar_x in paper.size_of(size).spar_x.items()
    ]
    return paper.study(size, "ptb", data, points)
