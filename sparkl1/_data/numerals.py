"""These patterns say which text is a number, from the loosest sense to the strictest."""

import re

CURRENCY = r"(?:[A-Z]{1,2}\$|[$€£¥₹₩₽₺₪])"
SPACERS = " '’\u00a0\u202f"
_EXPONENT = r"([eE][-+]?\d+)?"

# What looks like a number. It is loose on purpose: "12%" must make an error, and not a factor.
_LOOSE = re.compile(
    rf"[-+−(]?{CURRENCY}?\s*[-−(]?[.,]?\d[\d.,'’\s]*{_EXPONENT}\s?(%|{CURRENCY})?[)-]?"
)


def is_numeral(cell: str) -> bool:
    return bool(_LOOSE.fullmatch(cell))


def _written(decimal: str) -> str:
    mark = f"[{SPACERS}{',' if decimal == '.' else '.'}]"
    whole = rf"[1-9]\d{{0,2}}({mark}\d{{3}})+|[1-9]\d?({mark}\d\d)+{mark}\d{{3}}|\d+"
    return rf"[-+−]?((({whole})([{decimal}]\d*)?|[{decimal}]\d+){_EXPONENT}|(?i:inf(inity)?))"


# What people write, for each decimal mark; and that with a currency or a percent sign.
WRITTEN = {decimal: f"^{_written(decimal)}$" for decimal in ".,"}
_EITHER = f"({_written('.')}|{_written(',')})"
ANY_AMOUNT = rf"\(?[-+−]?({CURRENCY})? ?{_EITHER}[{SPACERS}]?(%|{CURRENCY})?\)?"

# What programs print. 007 and 2E1 are codes of another kind. A decimal zero is 0E-10 or 0.E-10.
DIGITS = "(0|[1-9][0-9]*)"
PRINTED = rf"^-?({DIGITS}(\.[0-9]+)?|([1-9](\.[0-9]+[eE][-+]?|[eE][-+])|0\.?E-)[0-9]{{1,2}})$"
WHOLE_WITH_POINT = r"^(-?[1-9][0-9]*|0)\.0+$"
