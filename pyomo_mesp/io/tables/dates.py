"""Recognise a cell of text as a date, a month or a time of day, whatever the order of its parts."""

import re
import unicodedata

from pyomo_mesp.io.cells import is_number, without_accents

# A month's name or its abbreviation, in English or another Germanic or Romance language.
_MONTH = re.compile(
    r"(jan|ene|gen|fe[bv]|ma[ra]|mrt|mrz|a[pbv]r|ma[iyjg]|mei|ju[nl]|jui|giu|lug|a[uog][gsuo]|"
    r"se[pt]|o[ckut]t|nov|d[ei][czs])(uary?|vier|e?i?ro|naio|uari|ruary?|ruari|rier|rero|ereiro|braio|"
    r"ch|[zc]o?|s|rt|ile?|o|gio|[eiy]|io|n|ho|gno|llet|lio|u?sto?|ustus|t|"
    r"t?i?emb[er][reo]|ob[er][reo]|ub?r[eo])?\.?"
)
# How each month's name starts, from January to December. The first pattern that matches counts.
_MONTHS = (
    "jan|ene|gen", "fe", "mar|maa|mr", "a[pbv]r", "ma|mei", "jun|juin|giu", "ju|lug", "a[uog]",
    "se", "o", "nov", "d",
)  # fmt: skip
# The digits, separators and letters that may make up a date with no month's name.
_DATE_PIECES = re.compile(r"[-/.:,+_\s0-9]|[ap]\.?m|utc|gmt|[tzhqwm]|[年月日時时分秒년월일]|г")


def _plain(cell: str) -> str:
    """The cell in lower case and without accents."""
    return without_accents(unicodedata.normalize("NFKC", cell.casefold()))


def is_month(cell: str) -> bool:
    return bool(_MONTH.fullmatch(_plain(cell)))


def month_number(cell: str) -> float:
    """The number of the month that the cell names, from 1 to 12, or NaN if it names no month."""
    found = (k for k, start in enumerate(_MONTHS, 1) if re.match(start, _plain(cell)))
    return next(found) if is_month(cell) else float("nan")


def could_be_year(number: float) -> bool:
    return 1700 <= number <= 2200


def is_packed_date(digits: str) -> bool:
    """Whether the digits are a date without separators: YYYYMM, then perhaps DD, hh, mm and ss.

    The year must be from 1700 to 2199.
    """
    found = re.fullmatch(
        r"(1[7-9]|2[01])\d\d(\d\d)(\d\d)?(\d\d)?(?:[0-5]\d){0,2}", digits, re.ASCII
    )
    if not found:
        return False
    return 1 <= int(found[2]) <= 12 and 1 <= int(found[3] or 1) <= 31 and int(found[4] or 0) <= 24


def is_date_or_month(cell: str) -> bool:
    return is_date(cell) or is_month(cell)


def is_date(cell: str) -> bool:
    """Whether the cell is a date or a time of day.

    It is true of 3/2/01, 2 März 2001, 2001Q1 and 14:30, and false of 12.5, S01-02 and 24-005-1007.
    """
    if len(cell) > 60 or is_number(cell):
        return False
    # Remove any fraction of a second, and any offset from UTC.
    text = re.sub(r"(:\d\d)([.,]\d+)?(\s?[-+]\d{4}$)?", r"\1", _plain(cell))
    numbers = re.findall(r"[0-9]+", text)
    words = re.findall(r"[^\W\d_]{3,}", text)
    if numbers and is_packed_date(numbers[0]):
        return text[0].isdecimal() and not words and len(numbers[0]) >= 8
    long_numbers = [int(number) for number in numbers if len(number) > 2]
    has_year = any(map(could_be_year, long_numbers))
    if (
        not numbers
        or len(long_numbers) > 1 + has_year
        or sorted(long_numbers)[:-1] > [366]
        or (long_numbers and not has_year)
    ):
        return False
    if any(map(is_month, words)):
        return True
    if len(numbers) < 2:
        return False
    if not _DATE_PIECES.sub("", text):
        return text[0].isdecimal() or has_year
    # The cell has unknown words, which may be a weekday or a month in another language. Accept it
    # if the rest has the form of a time or a date.
    return (
        ":" in text
        or (has_year and bool(words))
        or bool(re.fullmatch(r"\d\d?\W\w{3,4}\W\d\d", text))
    )
