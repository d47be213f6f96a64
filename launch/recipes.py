"""Does the full recipe beat the paper's, for every pattern?

Grid: the plain and the full recipe on PTB, for BRDS at four sparsities and for the other patterns
    at 87.5%.
Command: brds launch launch/recipes.py --root=runs/paper --jobs=2
Cost: 1 dense model and 14 searches, of which Fig. 9 has 7. The paper's five studies take about 2
    hours on 2 cores.
Result: at 87.5%, BRDS has a test perplexity of 113.4 under the full recipe, and 119.0 under the
    plain one. At 50% they are level. See docs/paper.md.
"""

import paper

from brds.launch import Study


def get_study(size: str = "small", data: str = "") -> Study:
    """Returns some of Fig. 9's points, and each again under the full recipe."""
    plain = []
    for sparsity in paper.size_of(size).sparsities:
        sweep, *others = paper.patterns(size, sparsity)
        plain += [sweep, *others] if sparsity == paper.HEADLINE else [sweep]
    full = {"search.criterion": "refit", "search.recipe": "full"}
    return paper.study(size, "ptb", data, plain + [point | full for point in plain])
