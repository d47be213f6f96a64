"""Table 2: how much accuracy does the speech model lose on the accelerator?

Grid: one point, at 87.5% and 16 bits, with the dense control.
Command: brds launch launch/tables.py --root=runs/paper --arg=data=DIR
Cost: 1 dense model and 1 whole run. The paper's five studies take about 2 hours on 2 cores.
Result: on NLTK's sample, which is too small to tell, the test phone error rate is 41.4% dense and
    41.6% pruned, in floats and at 16 bits. See docs/paper.md.
"""

import paper

from brds.launch import Study


def get_study(data: str, size: str = "small") -> Study:
    """Returns the speech model's run, given the folder of TIMIT or of NLTK's sample of it."""
    point = {"search.sparsity": paper.HEADLINE, "search.dense_control": True, "hw.widths": ()}
    return paper.study(size, "timit", data, [point])
