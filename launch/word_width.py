"""How much does PTB lose to narrow words?

Grid: ptb_small after 5 epochs, at 8 bits with 87.5% and with 90% sparsity, and with 4-bit weights
    before and after fine-tuning.
Command: brds launch launch/word_width.py --root=runs/word_width --jobs=2
Cost: 1 dense model, 3 searches and 4 runs of the hardware stages.
Result: validation perplexity goes from 111.85 to 113.25 at 87.5% and 8 bits, and from 111.74 to
    112.61 at 90%. 4-bit weights take 112.83 to 113.00, and fine-tuning to 112.68. See
    docs/results.md.
"""

from typing import Any

from brds.launch import Study


def get_study() -> Study:
    """Returns the rows of the tables of word width."""
    longer = {"search.steps": 1600, "search.dense_control": True, "search.uniform_baseline": False}
    narrow: dict[str, Any] = {"hw.weight_bits": 4, "hw.activation_bits": 8}
    narrow |= {"search.keep_x": (25, 25), "search.keep_h": (25, 25)}
    points: dict[str, dict[str, Any]] = {
        "87.5%, 8 bits": {"hw.bits": 8},
        "90%, 8 bits": {"hw.bits": 8, "search.sparsity": 0.9, **longer},
        "4-bit weights": narrow,
        "4-bit weights, fine-tuned": narrow | {"hw.finetune_steps": 300},
    }
    return Study("ptb_small", points, {"train.epochs": 5, "train.evaluations": 5})
