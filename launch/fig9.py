"""Fig. 9: how does BRDS compare with the other patterns?

Grid: BRDS, unstructured, block and bank, at 50%, 75%, 87.5% and 93.75%, all by magnitude. On PTB,
    87.5% has three seeds.
Command: brds launch launch/fig9.py --root=runs/paper --jobs=2
    Add --arg=task=imdb, or --arg=task=timit --arg=data=DIR, for the other panels.
Cost: on PTB, 3 dense models and 24 searches; on each of the others, 1 and 16. The paper's five
    studies take about 2 hours on 2 cores.
Result: on PTB at 87.5%, BRDS has a test perplexity of 119.0, bank 122.8 and unstructured 119.8,
    where the dense control has 107.8. On IMDB and the TIMIT sample only blocks stand apart. See
    docs/paper.md.
"""

import paper

from brds.launch import Study


def get_study(size: str = "small", task: str = "ptb", data: str = "") -> Study:
    """Returns every pattern at every sparsity, on one task."""
    chosen = paper.size_of(size)
    settings = [(sparsity, 0) for sparsity in chosen.sparsities]
    settings += [(paper.HEADLINE, seed) for seed in chosen.seeds[1:] if task == "ptb"]
    points = [point for setting in settings for point in paper.patterns(size, *setting)]
    return paper.study(size, task, data, points)
