"""Homes' labels, such as region=north: their spelling, filters, and what some homes share."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from fractions import Fraction

from rrvq_common.errors import RrvqError
from rrvq_common.results.codec import MAX_NAME_CHARS

Labels = Mapping[str, str]
# The values that each key may have. "" stands for a home without that label.
Filter = Mapping[str, Collection[str]]

# They name other things in a list of homes and in a report's groups.
RESERVED = ("receiver", "channel", "contract_start", "contract_end", "retired")
# Not all: in a large fleet, some home always has a fault of its own in the same seconds.
_OF_THE_AFFECTED = Fraction(9, 10)
_OF_THE_OTHERS = Fraction(1, 2)
# Controls, surrogates, and the marks that turn the rest of a terminal's line around.
_NOT_TEXT = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\u2028-\u202e\u2066-\u2069]")


def clean_value(text: str) -> str:
    """A value as it is stored, so that two which look alike are alike."""
    value = " ".join(unicodedata.normalize("NFC", text).split())
    if len(value) > MAX_NAME_CHARS:
        raise RrvqError(f"the label {value[:20]!r}... has over {MAX_NAME_CHARS} characters")
    if _NOT_TEXT.search(value):
        raise RrvqError(f"the label {value!r} has a control character or is not Unicode")
    return value


def clean_key(text: str) -> str:
    """A key as it is stored: in lower case."""
    key = clean_value(text.lower())
    if not key or "=" in key:
        raise RrvqError(f"a label's key cannot be empty or have an = in it, as {text!r} does")
    if as_column(key) in RESERVED:
        raise RrvqError(f"{key!r} has a meaning of its own, and cannot be a label's key")
    return key


def as_column(heading: str) -> str:
    """A heading such as "Contract start", spelt as in RESERVED."""
    return re.sub(r"[\s_-]+", "_", heading.strip().lower())


def parse_label(text: str) -> tuple[str, str]:
    key, sign, value = text.partition("=")
    if not sign:
        raise RrvqError(f"{text!r} is not a label like region=north")
    return clean_key(key), clean_value(value)


def parse_filter(texts: Iterable[str]) -> dict[str, tuple[str, ...]]:
    wanted: dict[str, tuple[str, ...]] = {}
    for key, value in dict.fromkeys(map(parse_label, texts)):
        wanted[key] = (*wanted.get(key, ()), value)
    return wanted


def matches(labels: Labels, wanted: Filter) -> bool:
    """Whether a home has one of the wanted values for every key."""
    return all(labels.get(key, "") in values for key, values in wanted.items())


def as_text(labels: Labels) -> str:
    return ", ".join(f"{key}={value}" for key, value in labels.items())


def in_common(
    labels: Mapping[str, Labels], affected: Iterable[str], everyone: Iterable[str]
) -> dict[str, str]:
    """The label that best tells some homes from the rest of `everyone`, or all that do so equally.

    `labels` is by home. One home has nothing in common, and neither have all.
    """
    hit = set(affected)
    spared = set(everyone) - hit
    if len(hit) < 2 or not spared:
        return {}
    among_hit = Counter(pair for name in hit for pair in labels.get(name, {}).items())
    contrasts = {}
    for (key, value), count in sorted(among_hit.items()):
        if (share := Fraction(count, len(hit))) >= _OF_THE_AFFECTED:
            others = sum(labels[name].get(key) == value for name in spared & labels.keys())
            if (other_share := Fraction(others, len(spared))) <= _OF_THE_OTHERS:
                contrasts[key, value] = share - other_share
    best = max(contrasts.values(), default=None)
    return dict(pair for pair, contrast in contrasts.items() if contrast == best)
