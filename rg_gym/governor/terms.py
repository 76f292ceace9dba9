"""A certificate's terms as a table, for the report of a stress test."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..certificate.certificate import Certificate
from ..display.text import printable, table


class TermSize(NamedTuple):
    """The most that one term takes from each limit, at any step and reference, as a share of the nominal margin."""

    name: str
    applies_to: str
    basis: str
    shares: dict[str, float]


def term_sizes(certificate: Certificate) -> tuple[TermSize, ...]:
    """Those of the predictions, and then those of the steady states if the plan has any."""
    names = [constraint.name for constraint in certificate.plan.model.constraints]
    sizes = []
    for applies_to, term in certificate.terms():
        largest = term.table.reshape(-1, len(names)).max(axis=0) / certificate.nominal_margins
        shares: dict[str, float] = {}
        for name, share in zip(names, largest.tolist(), strict=True):
            shares[name] = max(share, shares.get(name, 0.0))
        sizes.append(TermSize(term.name, applies_to, term.basis.value, shares))
    return tuple(sizes)


def terms_table(sizes: Sequence[TermSize], interventions: Mapping[str, int]) -> str:
    """With a column for each limit in `interventions`, and those counts as the last row."""
    rows = [["term (most of a nominal margin)", "kept by", "basis", *map(printable, interventions)]]
    for size in sizes:
        rows.append([size.name, size.applies_to, size.basis, *(f"{size.shares[name]:.1%}" for name in interventions)])
    rows.append(["steps at which the limit acted", "", "", *(f"{count:,}" for count in interventions.values())])
    return table(rows)
