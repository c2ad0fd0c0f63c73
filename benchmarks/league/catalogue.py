"""The league's cases. To add one, add a size, a family or a formula: no other case changes."""

from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import problems
from benchmarks.league import formulas
from benchmarks.league.cases import Case, Data, Noise, Recipe, stream
from benchmarks.league.designs import DESIGNS
from benchmarks.league.families import FAMILIES, Family

_SIZES = {
    "a": (30, 1, 1),
    "b": (30, 2, 3),
    "c": (40, 1, 2),
    "d": (40, 2, 4),
    "e": (50, 2, 3),
    "f": (60, 2, 4),
    "g": (60, 2, 5),
    "h": (80, 2, 5),
    "i": (100, 2, 3),
    "j": (100, 3, 7),
    "k": (150, 2, 4),
    "l": (200, 2, 5),
    "m": (300, 2, 5),
    "n": (500, 2, 4),
}
"""The runs, and the fewest and most inputs, of each family's cases. Most are small, for speed."""

_CROSSING = {
    "hill": {"hypercube": 30, "one_at_a_time": 100},
    "ishigami": {"grid": 300, "clustered": 100},
    "otl-circuit": {"few_levels": 100, "one_at_a_time": 30},
    "borehole": {"clustered": 100, "grid": 100},
    "crease": {"grid": 100, "few_levels": 30},
    "envelope": {"hypercube": 100, "clustered": 300},
    "cone": {"few_levels": 300, "one_at_a_time": 100},
    "noisy-hill": {"clustered": 30, "grid": 1000},
    "noisy-friedman": {"hypercube": 30, "few_levels": 100},
    "growth": {"one_at_a_time": 300, "grid": 30},
    "arrhenius": {"few_levels": 100, "hypercube": 100},
    "resonance": {"clustered": 1000, "one_at_a_time": 30},
}
"""The runs of each simulator, on two of the designs."""

SHORT = (
    *("oscillatory-h", "product-peak-f", "corner-peak-j", "gaussian-e", "continuous-d"),
    *("discontinuous-k", "saturating-k", "powers-h", "ridge-i", "waves-k", "regimes-c"),
    *("window-i", "equation-h", "ishigami", "curved-jump", "odds", "wave-40"),
    *("crease-few_levels-30", "noisy-hill-clustered-30", "heart-0"),
)
"""The part for daily use, with every family in it."""


def generated(name: str, family: Family, runs: int, fewest: int, most: int) -> Recipe:
    """A member of the family, run in a way that the name decides."""
    draw = stream(name, "recipe")
    inputs = int(draw.integers(fewest, most + 1))
    idle = int(draw.integers(inputs)) if draw.random() < 0.35 else 0
    active = min(inputs - idle, family.most_active)
    member = family.draw(stream(name, "function"), active)
    # The first input always matters, since some designs and noises single it out.
    used = np.append(0, 1 + draw.permutation(inputs - 1))[:active]

    design = str(draw.choice(list(DESIGNS), p=[0.72, 0.08, 0.08, 0.08, 0.04]))
    kind = str(draw.choice(["none", "even", "varying", "relative"], p=[0.66, 0.22, 0.06, 0.06]))
    width = 10 ** draw.uniform(-3, 4, inputs)
    low = width * draw.choice([0, -0.5, 0.2, 3], inputs)
    return Recipe(
        lambda u: member(u[:, used]),
        inputs,
        runs,
        design if active > 1 and 50 <= runs <= 1000 else "hypercube",
        Noise() if kind == "none" else Noise(kind, 10 ** draw.uniform(-2.3, -0.4)),
        box=np.column_stack([low, low + width]) if draw.random() < 0.4 else None,
        scale=draw.choice([1, -1], p=[0.65, 0.35]) * 10.0 ** draw.choice([0, 0, -6, -2, 3, 8]),
        offset=draw.choice([0, 0, 0, -3, 3, 300]) * draw.uniform(0.3, 1),
    )


def crossed(simulator: str, design: str, runs: int) -> Case:
    """One of `formulas.CROSSED`, on one of `DESIGNS`."""
    recipe = formulas.CROSSED[simulator]._replace(design=design, runs=runs)
    return recipe.case(f"{simulator}-{design}-{runs}", "crossed")


def _real(make: problems.Maker) -> Data:
    return Data(*(np.ascontiguousarray(each, float) for each in make(0)), mean=None)


def cases(data: Path | None = None) -> Iterator[Case]:
    """Every case. The real ones need the folder that holds them."""
    for title, family in FAMILIES.items():
        own = {"wide": (*family.wide, family.wide[1]), "large": (*family.large, family.large[1])}
        for label, size in (_SIZES | own).items():
            name = f"{title}-{label}"
            yield generated(name, family, *size).case(name, title)
    fixed = {"public": formulas.PUBLIC, "hard": formulas.HARD, "traps": formulas.TRAPS}
    for title, recipes in fixed.items():
        yield from (recipe.case(name, title) for name, recipe in recipes.items())
    for simulator, designs in _CROSSING.items():
        yield from (crossed(simulator, design, runs) for design, runs in designs.items())
    for name, make in problems.real(data).items() if data else ():
        yield Case(name, "real", "real", "unknown", partial(_real, make))


def chosen(patterns: Sequence[str], data: Path | None = None, short: bool = False) -> list[Case]:
    """The cases whose name, family or design fits any pattern; with no pattern, all."""
    pool = [case for case in cases(data) if not short or case.name in SHORT]

    def fits(case: Case, pattern: str) -> bool:
        return any(fnmatchcase(label, pattern) for label in (case.name, case.family, case.design))

    for pattern in patterns:
        if not any(fits(case, pattern) for case in pool):
            families = ", ".join(dict.fromkeys(case.family for case in pool))
            raise LookupError(
                f"No case fits {pattern!r}; pass a name such as 'waves-*', a design, or a family: "
                f"{families}. The real sets need --data."
            )
    return [case for case in pool if any(fits(case, each) for each in patterns or "*")]
