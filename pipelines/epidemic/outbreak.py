"""A stochastic epidemic in a town: a daily chain-binomial SEIR model, with a late intervention."""

import numpy as np

PEOPLE, FIRST_CASES, INTERVENTION_DAY = 100_000, 100, 42
WEEKS = (2, 4, 6, 8, 12, 16)


def simulate(
    r0: float, latent_days: float, infectious_days: float, contact_cut: float, seed: int
) -> dict[str, int]:
    """How many have fallen ill by the end of some weeks."""
    draw = np.random.default_rng(seed).binomial
    susceptible, exposed, infectious = PEOPLE - 2 * FIRST_CASES, FIRST_CASES, FIRST_CASES
    cases = [FIRST_CASES]
    for day in range(7 * max(WEEKS)):
        contacts = r0 / infectious_days * (1 - contact_cut * (day >= INTERVENTION_DAY))
        infected = draw(susceptible, -np.expm1(-contacts * infectious / PEOPLE))
        ill, recovered = draw(exposed, 1 / latent_days), draw(infectious, 1 / infectious_days)
        susceptible -= infected
        exposed += infected - ill
        infectious += ill - recovered
        cases.append(cases[-1] + ill)
    return {f"cases_by_week_{week}": cases[7 * week] for week in WEEKS}
