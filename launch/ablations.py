"""What is each choice worth: the criterion, the search, and four of the datapath's?

Grid: on PTB, refit and magnitude at four sparsities. At 87.5%, both with no retraining, the paper's
    sequential search, and the emulator by width, Recovery, bias correction and segments.
Command: brds launch launch/ablations.py --root=runs/paper --jobs=2
Cost: 1 dense model, 11 searches and 7 runs of the hardware stages. The paper's five studies take
    about 2 hours on 2 cores.
Result: at 87.5%, validation perplexity is 122.4 by refit, 123.8 by magnitude and 126.3 by the
    sequential search. At 8 bits it is 123.53, or 128.35 without Recovery. See docs/paper.md.
"""

from typing import Any

import paper

from brds.launch import Study, grid


def get_study(size: str = "small", data: str = "") -> Study:
    """Returns the searches, and then the datapaths, which share the search by refit."""
    chosen, criteria = paper.size_of(size), {"search.criterion": ["refit", "magnitude"]}
    headline = {"search.sparsity": paper.HEADLINE}
    points = grid(criteria | {"search.sparsity": chosen.sparsities})
    points += [headline | point | {"search.steps": 0} for point in grid(criteria)]
    points += [headline | {"search.method": "sequential"}]
    changes: list[dict[str, Any]] = [{}, {"hw.overflow": "wrap"}, {"hw.bias_correction": False}]
    datapaths = [{"hw.widths": chosen.widths} | change for change in changes]
    datapaths += grid({"hw.widths": [()], "hw.segments": chosen.segments})
    points += [headline | {"search.criterion": "refit"} | datapath for datapath in datapaths]
    return paper.study(size, "ptb", data, points)
