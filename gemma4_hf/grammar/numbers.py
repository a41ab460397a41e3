"""Numbers as models spell them, which is Python's way. llguidance's own bounded ones lack `1e-05` and `0.0`."""

import json
from collections.abc import Mapping
from decimal import Decimal
from math import ceil, floor
from typing import NamedTuple

INTEGER = "/-?(?:0|[1-9][0-9]*)/"
NUMBER = r"/-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?(?:[eE][+-]?[0-9]{1,3})?/"
FINITE = NUMBER.replace("[+-]?[0-9]{1,3}", r"(?:-[0-9]{1,3}|\+?(?:[0-2]?[0-9]{1,2}|30[0-8]))")
_FRACTION = r"(?:\.[0-9]+)?"
_MANTISSA = f"[1-9]{_FRACTION}"
_ANY_DIGITS = r"[0-9.]*"


class _Bound(NamedTuple):
    value: Decimal
    is_exclusive: bool


_ZERO = _Bound(Decimal(0), False)
_SMALLEST, _LARGEST = _Bound(Decimal("5e-324"), False), _Bound(Decimal("1.7976931348623157e308"), False)


def spellings(number: float) -> list[str]:
    """JSON Schema holds 1 and 1.0 to be equal."""
    twins = [int(number), float(number)] if abs(number) < 1e300 and number == int(number) else []
    return list(dict.fromkeys(json.dumps(twin) for twin in [number, *twins] if twin == number))


def within(limits: Mapping[str, float], whole: bool) -> str:
    """A terminal for the numbers, or the whole ones, that lie within these bounds. Empty if there are none."""
    lows = [_Bound(Decimal(str(limits[key])), key != "minimum") for key in limits if key.lower().endswith("minimum")]
    highs = [_Bound(Decimal(str(limits[key])), key != "maximum") for key in limits if key.lower().endswith("maximum")]
    negated = [[bound._replace(value=bound.value.copy_negate()) for bound in bounds] for bounds in (highs, lows)]
    terminals = []
    for sign, (above, below) in {"": (lows, highs), "-": negated}.items():
        terminals += _plain(sign, *_tightest([_ZERO, *above], below), whole)
        terminals += [] if whole else _with_exponent(sign, *_tightest([_SMALLEST, *above], below))
    return " | ".join(f"({terminal})" for terminal in terminals)


def _tightest(lows: list[_Bound], highs: list[_Bound]) -> tuple[_Bound, _Bound]:
    return max(lows), min([_LARGEST, *highs], key=lambda bound: (bound.value, not bound.is_exclusive))


def _is_empty(low: _Bound, high: _Bound) -> bool:
    return low.value > high.value or (low.value == high.value and (low.is_exclusive or high.is_exclusive))


def _plain(sign: str, low: _Bound, high: _Bound, whole: bool) -> list[str]:
    if whole:
        low = _Bound(Decimal(floor(low.value) + 1 if low.is_exclusive else ceil(low.value)), False)
        high = _Bound(Decimal(ceil(high.value) - 1 if high.is_exclusive else floor(high.value)), False)
    if _is_empty(low, high):
        return []
    form = f"/{sign}(?:0|[1-9][0-9]*){'' if whole else _FRACTION}/"
    return [" & ".join([form, _plain_beyond(sign, low, above=True), _plain_beyond(sign, high, above=False)])]


def _plain_beyond(sign: str, bound: _Bound, above: bool) -> str:
    """Either the whole part has another length, or the digits decide."""
    before, _, after = format(bound.value.copy_abs(), "f").partition(".")
    size = len(before)
    digits = _digits_beyond(before + after.rstrip("0"), size, bound.is_exclusive, above)
    other_length = f"{{{size + 1},}}" if above else f"{{0,{size - 1}}}"
    return f"(/{sign}[0-9]{other_length}{_FRACTION}/ | (/{sign}[0-9]{{{size}}}{_FRACTION}/ & /{sign}(?:{digits})/))"


def _with_exponent(sign: str, low: _Bound, high: _Bound) -> list[str]:
    if _is_empty(low, high):
        return []
    first, last = low.value.adjusted(), high.value.adjusted()
    terminals = [f"/{sign}{_MANTISSA}{_exponents(range(first + 1, last))}/"] if last - first > 1 else []
    # In a bound's own decade, the digits decide.
    for exponent in dict.fromkeys((first, last)):
        mantissas = [_MANTISSA]
        mantissas += [_mantissa_beyond(low, above=True)] if exponent == first else []
        mantissas += [_mantissa_beyond(high, above=False)] if exponent == last else []
        ending = _exponents(range(exponent, exponent + 1))
        terminals.append(" & ".join(f"/{sign}(?:{mantissa}){ending}/" for mantissa in mantissas))
    return terminals


def _exponents(exponents: range) -> str:
    by_sign = {"-": [-power for power in exponents if power < 0], r"\+?": [power for power in exponents if power >= 0]}
    options = (f"{sign}0?(?:{'|'.join(map(str, powers))})" for sign, powers in by_sign.items() if powers)
    return f"[eE](?:{'|'.join(options)})"


def _mantissa_beyond(bound: _Bound, above: bool) -> str:
    return _digits_beyond("".join(map(str, bound.value.as_tuple().digits)).rstrip("0"), 1, bound.is_exclusive, above)


def _digits_beyond(digits: str, point: int, is_exclusive: bool, above: bool) -> str:
    """The numbers above or below these digits, given that as many stand before their decimal point."""

    def start(length: int) -> str:
        return digits[:length] if length < point else rf"{digits[:point]}\.?{digits[point:length]}"

    options = [] if is_exclusive else [f"{start(len(digits))}0*"]
    for index, digit in enumerate(map(int, digits)):
        if digit != (9 if above else 0):
            options.append(start(index) + (f"[{digit + 1}-9]" if above else f"[0-{digit - 1}]") + _ANY_DIGITS)
    if above:
        return "|".join([*options, f"{start(len(digits))}0*[1-9][0-9]*"])
    return "|".join([*options, *map(start, range(point, len(digits)))])
