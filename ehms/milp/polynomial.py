"""Polynomials in named variables, as people write them: "0.375 - 1.625 q + 0.3 q (V - 1)"."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from ehms.errors import InputError, suggest

# Variables with their exponents, sorted by name.
Monomial: TypeAlias = tuple[tuple[str, int], ...]

_HIGHEST_DEGREE = 8
_LONGEST = 2000
_TOKEN = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[^\W\d]\w*|\*\*|\S")


@dataclass(frozen=True)
class Polynomial:
    terms: Mapping[Monomial, float]

    @classmethod
    def constant(cls, value: float) -> "Polynomial":
        return cls({(): value} if value else {})

    @classmethod
    def variable(cls, name: str) -> "Polynomial":
        return cls({((name, 1),): 1.0})

    @classmethod
    def parse(cls, text: str, variables: Mapping[str, "Polynomial"]) -> "Polynomial":
        """`variables` gives what each name that may be used stands for."""
        if len(text) > _LONGEST or text.count("(") > 100:
            raise InputError("the polynomial is too long")
        text = re.sub("[²³⁴]", r"^\g<0>", text).replace("−", "-").replace("·", "*").replace("×", "*")
        parser = _Parser(_TOKEN.findall(unicodedata.normalize("NFKC", text)), variables)
        polynomial = parser.sum()
        if parser.tokens:
            raise parser.unexpected()
        return polynomial

    def __add__(self, other: "Polynomial") -> "Polynomial":
        monomials = dict.fromkeys([*self.terms, *other.terms])
        sums = {
            monomial: self.terms.get(monomial, 0) + other.terms.get(monomial, 0) for monomial in monomials
        }
        return Polynomial({monomial: value for monomial, value in sums.items() if value})

    def __mul__(self, other: "Polynomial | float") -> "Polynomial":
        other = other if isinstance(other, Polynomial) else Polynomial.constant(other)
        terms: dict[Monomial, float] = defaultdict(float)
        for one, a in self.terms.items():
            for another, b in other.terms.items():
                powers = Counter(dict(one)) + Counter(dict(another))
                if powers.total() > _HIGHEST_DEGREE:
                    raise InputError(f"the polynomial's degree is above {_HIGHEST_DEGREE}")
                terms[tuple(sorted(powers.items()))] += a * b
        return Polynomial({monomial: value for monomial, value in terms.items() if value})

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """Its value, for numbers, arrays that broadcast, or a solver's expressions."""
        total: Any = 0.0
        for monomial, coefficient in self.terms.items():
            term: Any = coefficient
            for name, power in monomial:
                term = term * (values[name] if power == 1 else values[name] ** power)
            total = total + term
        return total

    @property
    def variables(self) -> set[str]:
        return {name for monomial in self.terms for name, _ in monomial}

    def with_any_of(self, names: Collection[str]) -> "Polynomial":
        """The terms in which one of these variables occurs."""
        return Polynomial(
            {m: value for m, value in self.terms.items() if any(name in names for name, _ in m)}
        )


class _Parser:
    def __init__(self, tokens: list[str], variables: Mapping[str, Polynomial]) -> None:
        self.tokens, self.variables = tokens, variables

    def unexpected(self) -> InputError:
        if not self.tokens:
            return InputError("the polynomial ends too early")
        hint = "; write decimals with a point" if self.tokens[0] == "," else ""
        return InputError(f"'{self.tokens[0]}' is not expected here in a polynomial{hint}")

    def take(self, *wanted: str) -> str | None:
        return self.tokens.pop(0) if self.tokens and self.tokens[0] in wanted else None

    def sum(self) -> Polynomial:
        total, sign = Polynomial({}), self.take("+", "-") or "+"
        while sign:
            flipped = (sign == "-") != bool(self.take("-"))
            total, sign = total + self.product() * (-1 if flipped else 1), self.take("+", "-") or ""
        return total

    def product(self) -> Polynomial:
        result = self.power()
        while self.tokens:
            if self.take("/"):
                divisor = self.power()
                if divisor.variables or not divisor.terms:
                    raise InputError("a polynomial can only be divided by a number other than zero")
                result = result * (1 / divisor.terms[()])
            elif self.take("*") or re.match(r"[^\W\d]|\(", self.tokens[0]):
                result = result * self.power()
            else:
                break
        return result

    def power(self) -> Polynomial:
        base = result = self.atom()
        if self.take("^", "**"):
            if not (exponent := self.take(*map(str, range(1, _HIGHEST_DEGREE + 1)))):
                raise InputError(f"an exponent must be a whole number from 1 to {_HIGHEST_DEGREE}")
            for _ in range(int(exponent) - 1):
                result = result * base
        return result

    def atom(self) -> Polynomial:
        if self.take("("):
            inner = self.sum()
            if not self.take(")"):
                raise self.unexpected()
            return inner
        if not self.tokens or not re.match(r"\w|\.\d", self.tokens[0]):
            raise self.unexpected()
        word = self.tokens.pop(0)
        if word[0] in "0123456789.":
            return Polynomial.constant(float(word))
        if word not in self.variables:
            raise InputError(f"unknown variable '{word}'{suggest(word, self.variables)}")
        return self.variables[word]
