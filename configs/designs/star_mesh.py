"""The star-mesh (Kron) reduction of a weighted graph, which nodes and their verification share."""

from collections.abc import Iterable, Mapping
from typing import TypeVar

T = TypeVar("T")


def without(links: Mapping[T, Mapping[T, float]], lost: Iterable[T]) -> dict[T, dict[T, float]]:
    """Each node's links after the lost ones are replaced by links among their neighbours.

    For the neighbours i and j of a lost node k, w_ij grows by w_ik·w_jk / Σ_m w_km, which is what
    an instant relay at k would do. No node's total weight rises, and the order of the losses
    doesn't matter. `links` must hold the lost nodes' rows, and any others that are wanted back.
    """
    rows = {name: dict(row) for name, row in links.items()}
    for gone in lost:
        star = rows.pop(gone)
        total = sum(star.values())
        for name in star.keys() & rows.keys():
            row = rows[name]
            part = row.pop(gone) / total if total else row.pop(gone)
            for other, weight in star.items():
                if other != name:
                    row[other] = row.get(other, 0.0) + part * weight
    return rows
