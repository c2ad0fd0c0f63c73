"""The numbers that the paper prints. Its figures of sections 4.2 and 4.3 are not quoted."""

import pandas as pd

BOREHOLE = pd.DataFrame(
    [
        ("Exact GP", 100, 100, 0.24),
        ("Exact GP", 400, 400, 0.06),
        ("SVecchia", 100, 50, 0.24),
        ("SVecchia", 400, 50, 0.07),
    ],
    columns=["method", "runs", "m", "published_rmse"],
)

# The appendix: RMSE and total minutes for the borehole, the robot arm and the piston.
_FUNCTIONS = {
    ("SVecchia", 30): ((3.2e-2, 2.3), (2.6e-2, 1.6), (1.9e-5, 1.8)),
    ("Vecchia", 30): ((3.4e-2, 2.7), (3.5e-2, 1.7), (9.5e-5, 2.0)),
    ("laGP", 30): ((19.0e-2, 4.4), (11.3e-2, 4.0), (135.4e-5, 4.3)),
    ("H-laGP", 30): ((4.0e-2, 7.5), (3.3e-2, 7.9), (14.1e-5, 7.1)),
    ("SVecchia", 50): ((1.6e-2, 5.1), (2.5e-2, 2.4), (1.7e-5, 2.7)),
    ("Vecchia", 50): ((3.3e-2, 7.2), (3.5e-2, 2.9), (9.1e-5, 3.4)),
    ("laGP", 50): ((10.9e-2, 13.4), (10.8e-2, 11.5), (103.2e-5, 12.0)),
    ("H-laGP", 50): ((2.4e-2, 14.8), (3.1e-2, 15.0), (9.3e-5, 13.8)),
}
FUNCTIONS = pd.DataFrame(
    [
        (function, m, method, cells[k][0], round(60 * cells[k][1]))
        for k, function in enumerate(("borehole", "robot-arm", "piston"))
        for (method, m), cells in _FUNCTIONS.items()
    ],
    columns=["function", "m", "method", "published_rmse", "published_seconds"],
)

PRINTED_TIMES = {
    "coverage": 100,
    "interval_width": 1e5,
    "interval_score": 1e5,
    "log_score": 10,
    "crps": 1e5,
    "energy_score": 1e5,
}
"""What the paper's table of the piston's scores multiplies each by."""

UNCERTAINTY = pd.DataFrame(
    [
        ("SVecchia", 95.4, 2.9, 9.8, -97.8, 0.7, 182.0),
        ("Vecchia", 95.4, 14.7, 51.5, -81.8, 3.7, 977.0),
        ("laGP", 81.3, 81.3, 742.8, -57.7, 47.5, None),
        ("H-laGP", 98.5, 31.0, 70.0, -76.7, 6.6, None),
    ],
    columns=["method", *PRINTED_TIMES],
)

NOISE_ESTIMATE = 0.0198
