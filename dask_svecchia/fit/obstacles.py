"""Why a fit does not try an optional feature. It obeys this table, and the summary shows it."""

from dask_svecchia.fit.problem import Problem

TRANSFORMS = "transforms"
OUTPUT_LOG = "the logarithm of the output"
OUTPUT_WARP = "a Box–Cox transform of the output"
VARYING_NOISE = "noise that varies with the inputs"
ALL_RUNS = "conditioning on all the runs"
LEARNED_TREND = "a learned trend"


def obstacles(problem: Problem) -> dict[str, str]:
    """By feature, the first setting or kind of data that rules it out."""
    settings, automatic = problem.settings, problem.settings.choose_warping
    plain, output = settings.plain_because, (OUTPUT_LOG, OUTPUT_WARP) * bool(settings.parts)
    rules = [
        (plain, (VARYING_NOISE, ALL_RUNS, LEARNED_TREND), plain),
        (automatic and not settings.parts, (TRANSFORMS,), plain),
        (not settings.effort.budgets, (LEARNED_TREND,), 'effort="quick" has none'),
        (settings.nugget is not None, (VARYING_NOISE,), "the nugget is fixed"),
        (problem.known_noise, (*output * automatic, VARYING_NOISE), "the noise is known"),
        (problem.grouped, (ALL_RUNS,), "it cannot hold out a whole group"),
        (automatic and not settings.trend.is_exact, output, "the cheaper fidelity sets the scale"),
        # A warp would stretch those into a spike of unlimited likelihood.
        (automatic and problem.piled.any(), output[1:], "many runs share an extreme output"),
    ]
    found: dict[str, str] = {}
    for holds, features, reason in rules:
        for feature in features if holds else ():
            found.setdefault(feature, reason)
    return found
