"""How much does PTB lose to pruning, and then to narrow words?

Grid: ptb_small after 5 epochs and at 87.5%, at 16 and 8 bits, and with 4-bit weights before and
    after fine-tuning.
Command: brds launch launch/word_width.py --root=runs/word_width
Cost: 1 dense model, 1 search and 4 runs of the hardware stages.
Result: test perplexity is 108.1 pruned, against 106.1 for the dense control. It is 109.0 at 8 bits,
    and 108.3 with 4-bit weights. See docs/results.md.
"""

from typing import Any

from brds.launch import Study


def get_study() -> Study:
    """Returns one search with its dense control, and the pruned model at each width."""
    narrow: dict[str, Any] = {"hw.weight_bits": 4, "hw.activation_bits": 8}
    points: dict[str, dict[str, Any]] = {
        "16 bits": {},
        "8 bits": {"hw.bits": 8},
        "4-bit weights": narrow,
        "4-bit weights, fine-tuned": narrow | {"hw.finetune_steps": 300},
    }
    shorter = {"train.epochs": 5, "train.evaluations": 5}
    only_these_widths = {"hw.widths": (), "hw.weight_widths": ()}
    return Study("ptb_small", points, shorter | only_these_widths | {"search.dense_control": True})
