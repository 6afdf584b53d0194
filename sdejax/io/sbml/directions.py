"""A reversible reaction's net rate as two rates, whose noises add though their means cancel."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from .terms import Term, number, of

_PROBES = 512
_ZERO = number(0)


class Split(NamedTuple):
    forward: Term
    backward: Term
    # What shows that this difference is the one that drives the reaction: the backward rate reads
    # a product, and the forward rate a reactant. Others, such as 1 - inhibition, are mere factors.
    reads_product: bool
    reads_reactant: bool


@dataclasses.dataclass(frozen=True)
class Probes:
    """Whole amounts, times and parameters at which to try the sign of a term."""

    time: np.ndarray
    states: dict[str, np.ndarray]
    rates: dict[str, np.ndarray]

    @classmethod
    def about(
        cls, states: list[str], values: Mapping[str, float], free: set[str], scale: float
    ) -> "Probes":
        """The `free` parameters vary about the file's `values`, and keep their signs."""
        random = np.random.default_rng(0)

        def spread(decades: float) -> np.ndarray:
            return 10 ** random.uniform(-decades, decades, _PROBES)

        def amounts() -> np.ndarray:
            return np.floor(spread(6) * scale * 10) * (random.random(_PROBES) > 0.1)

        rates = {
            name: spread(1) * (np.nan_to_num(value) or 1)
            if name in free
            else np.full(_PROBES, value)
            for name, value in values.items()
        }
        return cls(spread(5), {name: amounts() for name in states}, rates)

    def signs(self, term: Term) -> set[int]:
        with np.errstate(all="ignore"):
            values = np.asarray(term.at(self.time, self.states, self.rates, np))
        return {sign for sign in (1, -1) if (sign * values > 0).any()}


@dataclasses.dataclass(frozen=True)
class Reversible:
    """`reactants` and `products` have the names by which terms read them, boundary species too."""

    reactants: set[str]
    products: set[str]
    probes: Probes

    def directions(self, law: Term) -> tuple[Term | None, Term | None, bool]:
        """The two rates, if each occurs, and whether they could be told apart."""
        split, signs = self._split(law), self.probes.signs(law)
        # Level 2 calls every reaction reversible by default, so P (P - 1) comes here too.
        if split and (split.reads_product or len(signs) == 2):
            return split.forward, split.backward, True
        if len(signs) == 2:  # which keeps the drift, with the least noise that it allows
            return of("max", law, _ZERO), of("max", of("minus", law), _ZERO), False
        is_clear = not any(self._reads(less, self.products) for less in _subtracted(law))
        return (None, of("minus", law), is_clear) if signs == {-1} else (law, None, is_clear)

    def is_net(self, law: Term) -> bool:
        split = self._split(law)
        return bool(split and split.reads_product and split.reads_reactant)

    def _reads(self, term: Term, species: set[str]) -> bool:
        return bool((term.names("state") | term.names("rate")) & species)

    def _split(self, term: Term) -> Split | None:
        match term.kind, term.parts:
            case "plus" | "minus", _:
                return self._of_sum(list(_summands(term, 1)))
            case "times" | "divide", _:
                return self._of_product(list(_factors(term, False)))
            case "piecewise", parts:
                return self._of_pieces(parts)
            case "power", (base, exponent) if exponent == number(1):
                return self._split(base)
        return None

    def _of_sum(self, summands: list[tuple[int, Term]]) -> Split | None:
        sides: dict[int, list[Term]] = {1: [], -1: []}
        inner, splits = [], []
        for sign, term in summands:
            split = self._split(term) if sign > 0 else self._flipped(term)
            if self.probes.signs(term) == {-1}:  # as with a negative constant
                sign, term = -sign, of("minus", term)
            inner.append((sign, term, split))
        is_opposed = len({sign for sign, _, _ in inner}) == 2
        for sign, term, split in inner:
            # In kf (total - B) - kb B, the outer difference is the one.
            if split and (not is_opposed or (split.reads_product and split.reads_reactant)):
                splits.append(split)
            else:
                sides[sign].append(term)
        self._regroup(sides, 1, self.reactants, self.products)
        self._regroup(sides, -1, self.products, self.reactants)
        forward = sides[1] + [split.forward for split in splits]
        backward = sides[-1] + [split.backward for split in splits]
        if not forward or not backward:
            return None
        return Split(
            of("plus", *forward),
            of("plus", *backward),
            any(self._reads(term, self.products) for term in sides[-1])
            or any(split.reads_product for split in splits),
            any(self._reads(term, self.reactants) for term in sides[1])
            or any(split.reads_reactant for split in splits),
        )

    def _flipped(self, term: Term) -> Split | None:
        """Of minus the term."""
        split = dataclasses.replace(self, reactants=self.products, products=self.reactants)._split(
            term
        )
        return split and Split(
            split.backward, split.forward, split.reads_reactant, split.reads_product
        )

    def _regroup(
        self, sides: dict[int, list[Term]], sign: int, used: set[str], made: set[str]
    ) -> None:
        """In k A A - k A - kb B, the second term is a part of the first rate."""
        strays = [t for t in sides[-sign] if self._reads(t, used) and not self._reads(t, made)]
        whole = of("minus", of("plus", *sides[sign]), of("plus", *strays))
        if 0 < len(strays) < len(sides[-sign]) and self.probes.signs(whole) == {1}:
            sides[sign], sides[-sign] = [whole], [t for t in sides[-sign] if t not in strays]

    def _of_product(self, factors: list[tuple[bool, Term]]) -> Split | None:
        found = []
        for index, (divides, factor) in enumerate(factors):
            if divides or factor.kind in ("number", "state", "rate", "time"):
                continue
            rest = number(1)
            for is_below, other in factors[:index] + factors[index + 1 :]:
                rest = of("divide" if is_below else "times", rest, other)
            is_negative = self.probes.signs(rest) == {-1}
            if (split := self._flipped(factor) if is_negative else self._split(factor)) is None:
                continue
            rest = of("minus", rest) if is_negative else rest
            reads_both = self._reads(factor, self.reactants) and self._reads(factor, self.products)
            merit = (split.reads_product, split.reads_reactant, reads_both)
            forward, backward = (of("times", rest, rate) for rate in split[:2])
            merit += (len(self.probes.signs(factor)) == 2,)
            found.append((merit, split._replace(forward=forward, backward=backward)))
        best = [split for merit, split in found if merit == max(merit for merit, _ in found)]
        return best[0] if len(best) == 1 else None

    def _of_pieces(self, parts: tuple[Term, ...]) -> Split | None:
        forward, backward, splits = list(parts), list(parts), []
        for index in range(0, len(parts), 2):
            one, other, is_clear = self.directions(parts[index])
            if not is_clear:
                return None
            forward[index], backward[index] = one or _ZERO, other or _ZERO
            if other is not None:
                splits.append(self._split(parts[index]) or Split(_ZERO, other, True, False))
        if not splits:
            return None
        return Split(
            of("piecewise", *forward),
            of("piecewise", *backward),
            any(split.reads_product for split in splits),
            any(split.reads_reactant for split in splits),
        )


def _summands(term: Term, sign: int) -> Iterator[tuple[int, Term]]:
    if term.kind not in ("plus", "minus"):
        yield sign, term
        return
    for index, part in enumerate(term.parts, 1):
        is_taken = term.kind == "minus" and index == len(term.parts)
        yield from _summands(part, -sign if is_taken else sign)


def _factors(term: Term, divides: bool) -> Iterator[tuple[bool, Term]]:
    if term.kind not in ("times", "divide") or divides:
        yield divides, term
        return
    for index, part in enumerate(term.parts):
        yield from _factors(part, term.kind == "divide" and index == 1)


def _subtracted(term: Term) -> Iterator[Term]:
    if term.kind == "minus" and len(term.parts) == 2:
        yield term.parts[1]
    for part in term.parts[:: 1 + (term.kind == "piecewise")]:
        yield from _subtracted(part)
