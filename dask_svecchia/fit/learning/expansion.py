"""Grow an `Expansion` by stepwise regression.

In each round, every term is multiplied by every factor, and by the best step along every input.
The products that follow the residuals most closely may enter, as may any term of a higher degree,
and any term may leave. A term must explain more than the search for it could by chance, which is
less the more of its kind are in.
"""

import math
from collections.abc import Sequence
from copy import copy
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import scipy  # which loads a submodule when it is first used
from scipy.linalg import lapack

from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.kernels.sweeps import ALIASED, stepwise
from dask_svecchia.model.terms.expansion import MOST_FACTORS, Expansion, Factors, products

Term: TypeAlias = tuple[int, ...]  # its factors, in rising order

_DEGREE, _JOINT_DEGREE = 16, 4  # of a polynomial alone, and of one that multiplies another term
_BESIDE = 40  # one in so many runs is just beside a cut, on either side
_STEP_PARENTS, _FEWEST_ASIDE = 10, 5
_JUMP, _SLIGHT = 0.04, 1e-4  # a step must explain these shares of the residuals and of the output
_ROUNDS, _RACE, _LEAST_GAIN = 20, 2, 0.02
_UNEXPLAINED, _ASTRAY = 0.01, 10
_BEYOND = 3  # the runs' spacings by which the box of their design may be wider than their own
_EXACT = 1e-24  # a share of a sum of squares that counts as none


def grow(u: Floats, y: Floats, most: int) -> Expansion:
    """One of at most `most` terms, for outputs `y` at inputs `u` in the unit box.

    One search starts from nothing. If it makes a poor start, another does from the best box.
    """
    margin = _BEYOND / max(len(y), 100)
    begin = partial(_ForwardSelection, (u + margin) / (1 + 2 * margin), y, most)
    (plain := begin()).advance(_RACE)
    finalists = [plain]
    if plain.residual.var() > _UNEXPLAINED * y.var():
        (boxed := begin()).select(boxed.boxes(), 1)
        boxed.move_steps()
        boxed.advance(_RACE)
        leader = min(plain, boxed, key=lambda each: each.loss)
        finalists = [plain, boxed] if leader.has_steps else [leader]  # steps can lead either astray
    for each in finalists:
        each.advance(_ROUNDS - _RACE)
    search = min(finalists, key=lambda each: each.loss)
    if search.has_steps:  # they may only patch the polynomials
        search = min(search, search.smoothed(), key=lambda each: each.loss)
    search.select([], 0)
    used = sorted({factor for term in search.terms for factor in term})
    terms = _padded([tuple(map(used.index, term)) for term in search.terms])
    return Expansion(*search.factors.take(used), terms, search.beta, margin)


def rescued(members: Sequence[Expansion], runs: Sequence[tuple[Floats, Floats]]) -> list[Expansion]:
    """A search that went astray takes the terms of the closest, if they fit its `runs` far better.

    Steps are not shared, since their places would give away the runs that a member must not see.
    """
    errors = [np.std(member(u) - y) for member, (u, y) in zip(members, runs, strict=True)]
    closest, found = members[int(np.argmin(errors))], [*members]
    for k, (u, y) in enumerate(() if closest.facts()["jumps"] else runs):
        if _ASTRAY * np.std((other := closest.refitted(u, y))(u) - y) < errors[k]:
            found[k] = other
    return found


def _padded(terms: list[Term]) -> Integers:
    rows = [term + (-1,) * (MOST_FACTORS - len(term)) for term in terms]
    return np.array(rows, int).reshape(-1, MOST_FACTORS)


class _ForwardSelection:
    """The terms so far, their coefficients, and every factor that has been proposed."""

    def __init__(self, u: Floats, y: Floats, most: int) -> None:
        self.most, self.stalls = most, 0
        self.u, self.y, self.order = u, y, np.argsort(u.T, axis=1, kind="stable")
        self.sorted = np.take_along_axis(u.T, self.order, 1)
        self.cuts = np.diff(self.sorted) > 0  # (inputs, n - 1) where a step can go
        highest = np.minimum(self.cuts.sum(axis=1), min(_DEGREE, math.isqrt(len(y))))
        inputs, below = np.array(np.nonzero(np.arange(_DEGREE) < highest[:, None]))
        self.factors = Factors(inputs, below + 1, np.zeros(len(inputs)), np.ones(len(inputs)))
        self.values = self.factors(u)
        self.terms: list[Term] = [()]
        self.slight = _SLIGHT * len(y) * y.var()
        self.beta, self.residual = np.array([y.mean()]), y - y.mean()

    @property
    def loss(self) -> float:
        """Twice the negative log-likelihood, with the costs of the terms."""
        squares = max(self.residual @ self.residual, _EXACT * len(self.y) * self.y.var())
        return len(self.y) * math.log(squares) + float(np.maximum(self._costs(self.terms), 0).sum())

    @property
    def has_steps(self) -> bool:
        return bool(self._steps(self.terms))

    def advance(self, rounds: int) -> None:
        """Let terms in and out for up to so many rounds."""
        for _ in range(rounds):
            before = self.residual @ self.residual
            if self.stalls == 2 or before <= _EXACT * len(self.y) * self.y.var():
                break
            room = min(self.most - len(self.terms), 12 + len(self.terms))
            self.select(self.candidates(2 * room + 10), room)
            self.move_steps()
            stalled = self.residual @ self.residual > (1 - _LEAST_GAIN) * before
            self.stalls = self.stalls + 1 if stalled else 0

    def smoothed(self) -> "_ForwardSelection":
        """A copy that has gone on briefly without steps."""
        other = copy(self)
        other.terms = [term for term in self.terms if not self._steps([term])]
        other.factors = self.factors.take(self.factors.degree > 0)
        other.values = other.factors(self.u)
        other.select([], 0)
        other.slight, other.stalls = math.inf, 0
        other.advance(_RACE)
        if other.loss < self.loss:
            other.advance(_ROUNDS)
        return other

    def candidates(self, count: int) -> list[Term]:
        """About `count` products that may be worth a place."""
        columns = self._columns(self.terms)
        spreads = np.einsum("ij,ij->j", columns, columns) / len(columns) - columns.mean(axis=0) ** 2
        sizes = self.beta**2 * spreads
        ranked = [self.terms[k] for k in np.argsort(-sizes, kind="stable")]
        family = (
            part for t in ranked for part in (t, *(t[:k] + t[k + 1 :] for k in range(len(t))))
        )
        parents = [term for term in dict.fromkeys([(), *family]) if len(term) < MOST_FACTORS]
        joint = np.flatnonzero((self.factors.degree <= _JOINT_DEGREE) & (self.factors.degree > 0))
        joint = np.append(joint, self._steps(self.terms)).astype(int)
        found = self._children([()], np.arange(len(self.factors.input)), count)
        lines = [(f,) for f in np.flatnonzero(self.factors.degree == 1).tolist()]
        found |= self._children(list(dict.fromkeys(parents[1:count] + lines[:count])), joint, count)
        best = sorted(found, key=found.__getitem__, reverse=True)[:count]
        return best + self._raised() + self._stepped(parents[:_STEP_PARENTS])

    def select(self, candidates: list[Term], room: int) -> None:
        """Let in up to `room` of the candidates, leniently, and then put out what does not pay."""
        terms = list(dict.fromkeys(self.terms + candidates))
        columns = self._columns(terms)
        table = _Sweeps(columns, self.y, len(self.terms))
        table.choose(self._costs(terms)[table.order], room)
        kept, beta = table.order[table.inside], np.zeros(len(terms))
        self.beta = beta[kept] = table.beta[table.inside]
        self.terms, self.residual = [terms[k] for k in kept], self.y - columns @ beta

    def move_steps(self) -> None:
        """Put each step where it fits best, and spread it over the places that fit as well.

        Drop one that has become slight: it only patches a polynomial, and breaks its smoothness.
        """
        for step in self._steps(self.terms):
            users = [k for k, term in enumerate(self.terms) if step in term]
            others = [tuple(f for f in self.terms[k] if f != step) for k in users]
            height, k = self._columns(others) @ self.beta[users], self.factors.input[step]
            rest, rising = (
                self.residual + height * self.values[:, step],
                self.factors.end[step] > self.factors.start[step],
            )
            losses = np.cumsum((height * (2 * rest - height))[self.order[k]])[:-1]
            losses = np.where(self.cuts[k], losses if rising else -losses, np.inf)
            noise = np.mean(self.residual**2) + 1e-9 * np.mean(height**2)
            worse = np.flatnonzero(self.cuts[k] & (losses > losses.min() + 2 * noise))
            at = np.searchsorted(worse, losses.argmin())
            first, last = np.r_[-1, worse, len(losses)][at : at + 2]
            ends = self.sorted[k, [first + 1, last]]
            self.factors.start[step], self.factors.end[step] = ends if rising else ends[::-1]
            self.values[:, step] = self.factors.take([step])(self.u)[:, 0]
            above = self.values[:, step]
            self.residual = rest - height * above
            if min(height**2 @ above, height**2 @ (1 - above)) < self.slight:
                self.terms = [term for term in self.terms if step not in term]
                self.beta, self.residual = np.delete(self.beta, users), rest

    def _raised(self) -> list[Term]:
        """Each term with a higher degree in one input. Those in hide most of what it would add.

        Symmetry may skip a degree. Beside a step, high degrees would swing wildly between few runs.
        """
        degree = np.append(self.factors.degree, [0, 0])
        return [
            (*term[:k], factor + rise, *term[k + 1 :])
            for term in ([] if self.has_steps else self.terms)
            for k, factor in enumerate(term)
            for rise in (1, 2)
            if degree[factor + rise] == degree[factor] + rise
        ]

    def _columns(self, terms: list[Term]) -> Floats:
        return products(self.values, _padded(terms))

    def _steps(self, terms: list[Term]) -> list[int]:
        return sorted({f for term in terms for f in term if not self.factors.degree[f]})

    def _children(self, parents: list[Term], factors: Integers, count: int) -> dict[Term, float]:
        """The best products of a parent and a factor, by their correlation with the residuals."""
        residual = self.residual / math.sqrt(np.mean(self.residual**2))
        above, values, residual = (
            each.astype(np.float32)
            for each in (self._columns(parents).T, self.values.T[factors].T, residual)
        )
        squares = ((above * residual) @ values) ** 2 / (above**2 @ values**2 + 1e-20)
        known, found, most = set(self.terms), {}, min(2 * count, squares.size)
        for flat in np.sort(np.argpartition(squares, -most, axis=None)[-most:]).tolist():
            parent, factor = parents[flat // len(factors)], int(factors[flat % len(factors)])
            curves = [self.factors.input[f] for f in parent if self.factors.degree[f]]
            twice = self.factors.degree[factor] and self.factors.input[factor] in curves
            if not twice and factor not in parent:
                found[tuple(sorted((*parent, factor)))] = float(squares.flat[flat])
        terms = [term for term in found if term not in known]
        return {t: found[t] - c / 2 for t, c in zip(terms, self._costs(terms), strict=True)}

    def _stepped(self, parents: list[Term]) -> list[Term]:
        """Each parent on either side of its best step, if that could pay."""
        found: list[Term] = []
        new: list[tuple[Any, ...]] = []
        chance = max(math.log(len(self.y)), _JUMP * len(self.y)) * np.mean(self.residual**2)
        for parent, column in zip(parents, self._columns(parents).T, strict=True):
            sums, squares, counts = (
                np.cumsum(each[self.order], axis=1)
                for each in (column * self.residual, column**2, column != 0)
            )
            below, share = sums[:, :-1], squares[:, :-1] / (squares[:, -1:] + 1e-300)
            gains = (below - share * sums[:, -1:]) ** 2 / (share * (1 - share) + 1e-9)
            aside = np.minimum(counts, counts[:, -1:] - counts)[:, :-1]
            for each in (gains / (squares[0, -1] + 1e-300), self._contrasts(sums, squares)):
                each *= self.cuts & (aside >= _FEWEST_ASIDE)
                k, at = np.unravel_index(each.argmax(), each.shape)
                if each[k, at] > max(chance, self.slight):
                    for ends in (self.sorted[k, [at, at + 1]], self.sorted[k, [at + 1, at]]):
                        found.append((*parent, len(self.factors.input) + len(new)))
                        new.append((k, 0, *ends))
        self._add(new)
        return found

    def _contrasts(self, sums: Floats, squares: Floats) -> Floats:
        """What each cut explains of the runs just beside it, from cumulative sums along each input.

        Polynomials follow a jump everywhere else, so that it hardly shows in the whole.
        """
        reach = max(len(self.y) // _BESIDE, _FEWEST_ASIDE)

        at = np.arange(len(self.y) - 1)
        first, last = np.maximum(at - reach, 0), np.minimum(at + reach, len(at))

        def sides(total: Floats) -> tuple[Floats, Floats]:
            return total[:, :-1] - total[:, first], total[:, last] - total[:, :-1]

        (below, above), (left, right) = sides(sums), sides(squares)
        return (above * left - below * right) ** 2 / (left * right * (left + right) + 1e-30)

    def boxes(self) -> list[Term]:
        """The nodes of a small regression tree. No one step may show a box of many sides."""
        from sklearn.tree import DecisionTreeRegressor

        tree = DecisionTreeRegressor(
            max_leaf_nodes=_STEP_PARENTS, min_samples_leaf=_FEWEST_ASIDE, random_state=0
        )
        tree = tree.fit(self.u, self.residual / (self.residual.std() or 1)).tree_
        new: list[tuple[Any, ...]] = []
        sides: dict[int, dict[tuple[int, int], int]] = {0: {}}  # a later cut replaces a wider one
        for node in np.flatnonzero(tree.feature >= 0).tolist():
            k = tree.feature[node]
            at = np.clip(np.searchsorted(self.sorted[k], tree.threshold[node]), 1, len(self.y) - 1)
            for way, child in ((1, tree.children_right[node]), (-1, tree.children_left[node])):
                sides[child] = sides[node] | {(k, way): len(self.factors.input) + len(new)}
                new.append((k, 0, *self.sorted[k, [at - 1, at]][::way]))
        if any(start == end for *_, start, end in new):
            return []
        self._add(new)
        return [tuple(sorted(box.values())) for box in sides.values() if len(box) < MOST_FACTORS]

    def _add(self, steps: list[tuple[Any, ...]]) -> None:
        if steps:
            columns: list[Any] = [np.array(column) for column in zip(*steps, strict=True)]
            added = Factors(*columns)
            columns = [np.append(*pair) for pair in zip(self.factors, added, strict=True)]
            self.factors = Factors(*columns)
            self.values = np.vstack([self.values.T[:-1], added(self.u).T]).T

    def _costs(self, terms: list[Term]) -> Floats:
        """The t² that each must pass: twice the logarithm of the odds against it, and a margin."""
        padded, held = _padded(terms), _padded(self.terms)
        degrees, inside = np.append(self.factors.degree, -1), set(self.terms)
        own = np.array([term in inside for term in terms], int)
        kinds, held_kinds = (
            (np.sort(degrees[each]) + 1) @ (_DEGREE + 2) ** np.arange(MOST_FACTORS)
            for each in (padded, held)
        )
        peers = (kinds[:, None] == held_kinds).sum(axis=1) - own
        sizes, inputs = (padded >= 0).sum(axis=1), max(self.cuts.any(axis=1).sum(), 1)
        choices = float(inputs) ** sizes * np.maximum(degrees[padded], 1).prod(axis=1)
        odds = np.log(np.maximum(choices / scipy.special.factorial(sizes) / (1 + peers), 1))
        uses = np.bincount(held[held >= 0], minlength=len(degrees))
        new_steps = ((degrees[padded] == 0) & (uses[padded] == own[:, None])).sum(axis=1)
        return np.where(sizes > 0, 2 * (odds + new_steps * math.log(len(self.y))) + 4, -np.inf)


class _Sweeps:
    """The table of `kernels.sweeps`."""

    def __init__(self, columns: Floats, y: Floats, first: int) -> None:
        """The `first` columns are in, but for any that the others already give."""
        gram = columns.T @ columns
        norms = np.sqrt(gram.diagonal()) + 1e-100
        gram /= norms
        gram /= norms[:, None]
        _, pivots, p, _ = lapack.dpstrf(gram[:first, :first], tol=ALIASED / 100)
        self.order = np.r_[np.sort(pivots[:p] - 1), first : len(gram)]  # of the columns in use
        self.norms, size = norms[self.order], len(self.order)
        self.table = table = np.zeros((size + 1, size + 1))
        table[:size, :size] = gram if p == first else gram[np.ix_(self.order, self.order)]
        self.inside: Mask = np.arange(size) < p
        inverse, beta = np.linalg.inv(table[:p, :p]), np.zeros(len(norms))
        beta[self.order[:p]] = inverse @ (y @ columns / norms)[self.order[:p]]
        residual = y - columns @ (beta / norms)  # its squares would be lost beside those of y
        table[-1] = np.append((residual @ columns / norms)[self.order], residual @ residual)
        across = table[p:, :p] @ inverse.T
        table[p:, p:] -= across @ table[p:, :p].T
        across[-1] += beta[self.order[:p]]
        table[:p, :p], table[p:, :p], self.runs = -inverse, across, len(y)
        self.least = 1e-12 * residual @ residual + _EXACT * len(y) * y.var()

    @property
    def beta(self) -> Floats:
        return self.table[-1, :-1] / self.norms

    def choose(self, costs: Floats, room: int) -> None:
        spare, scratch = self.runs - int(self.inside.sum()), np.empty(len(self.table))
        stepwise(self.table, self.inside, costs, room, spare, self.least, scratch)
