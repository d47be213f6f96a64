"""The figures of the paper's Tables 1 and 2, as it prints them."""

PAPER = "BRDS, the paper's"
TABLE_1 = {"LUTs": 5600, "Flip-flops": 83_710, "DSPs": 1600, "BRAMs": 724}
_DESIGNS = ("ESE", "C-LSTM", "DeltaRNN", "BBS", PAPER)
_TABLE_2 = {
    "MHz": (200, 200, 125, 200, 200),
    "Sparsity, %": (88.7, 87.5, None, 87.5, 87.5),
    "Bits": (12, 16, 16, 16, 16),
    "Accuracy lost, %": (0.30, 0.32, None, 0.25, 0.25),
    "GOPS": (282, 131, 192, 304, 200),
    "Effective GOPS": (2497, 1049, 1198, 2433, 1600),
    "Effective GOPS/DSP": (1.66, 0.39, 1.56, 1.60, 1.00),
    "Effective GOPS/cell": (0.008, 0.002, 0.005, 0.008, 0.286),
    "Watts": (41.0, 22.0, 7.3, 19.1, 9.0),
    "GOPS/W": (6.9, 6.0, 26.3, 15.9, 22.2),
    "Effective GOPS/W": (60.9, 47.7, 163.3, 127.4, 177.8),
}
TABLE_2: dict[str, dict[str, float | None]] = {
    design: {figure: values[place] for figure, values in _TABLE_2.items()}
    for place, design in enumerate(_DESIGNS)
}
