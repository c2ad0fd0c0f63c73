"""The truth behind the fixtures."""

import numpy as np
import pandas as pd

QUICK = {"effort": "quick", "nu": 2.5, "m_fit": 15, "m_predict": 30, "n_jobs": 1}
SPEED, RATE, METAL = 'speed */ "x" ??/', "rate\\ !& {{ 1 }}", "métal'''"
LEVELS = ['tin");\nabort();//', 'gold"""', "=銅%s"]
LIFT, FLOW = "lift\n#error `<b>", "flow, 'l/s'"
NOISE = 0.03


def inputs(rows, seed):
    generator = np.random.default_rng(seed)
    speed, power = generator.random((2, rows))
    metal = generator.choice(LEVELS, rows)
    return pd.DataFrame({SPEED: speed, RATE: 10 ** (-4 * power), METAL: metal})


def outputs(X, generator=None):
    """With noise, if there is a `generator`."""
    shift = X[METAL].map(dict(zip(LEVELS, (0.0, 0.3, 0.8), strict=True)))
    lift = np.sin(3 * X[SPEED]) + 0.2 * np.log10(X[RATE]) + shift
    Y = pd.DataFrame({LIFT: lift, FLOW: 2 * X[SPEED] - 0.6 + 0.3 * shift})
    Y += generator.normal(0, NOISE, Y.shape) if generator else 0
    return Y.assign(**{FLOW: Y[FLOW].clip(lower=0)})


def curves(X):
    a, b = X.T[..., None, None]
    maps = np.sin(2 * a) * [[1.0, 0.9, 0.7], [0.5, 0.3, 0.2]] + (b - 0.3) * [0.1, 0.4, 0.8]
    maps[:, 0, 0] = np.nan
    return maps
