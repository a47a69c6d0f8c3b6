"""Solve thousands of random problems, and check every verdict against the known answer.

The runs are in JAX's default mode, so their data and answers are rounded to float32. The tests take
slices of them with float64 data too.
"""

import collections
import itertools
from typing import NamedTuple

import jax

from ..planted import hard, kinks, one_row, quadratic, rows, runner, sparse, tables, tall

SEED = 12000
BOTH = False, True


class Run(NamedTuple):
    title: str
    cases: list  # each is a label, a kind and a count
    curvatures: tuple = ("exact",)

    def run(self, quick, track):
        groups, last = collections.defaultdict(lambda: collections.defaultdict(list)), None
        for label, kind, count in track(self.cases[: 1 if quick else None], self.title):
            if kind != last:
                jax.clear_caches()  # each kernel takes memory maps, and a process has only so many
            last, problems = kind, kind.draw(SEED, min(count, 20) if quick else count)
            for curvature in self.curvatures[: 1 if quick else None]:
                groups[curvature][label].append(runner.trial(kind, problems, curvature))
        table = [
            {"curvature": curvature, "kind": label} | runner.summary(trials)
            for curvature, parts in groups.items()
            for label, trials in (parts | {"all": itertools.chain(*parts.values())}).items()
        ]
        return {self.title: table}


def _labelled(cases):
    return [(kind.label, kind, count) for kind, count in cases]


# The rarer ways of writing a problem are taken at one size.
_ONE_ROW = _labelled(
    (one_row.Kind(n, structure, constraint), count // (2 if constraint == "equality" else 1))
    for n, count in {2: 1200, 5: 1200, 20: 1200, 100: 100}.items()
    for structure in ("separable", "unproven", "coupled", "branching")
    for constraint in ("curved", "linear", "equality")
    if n == 5 or (structure in ("separable", "coupled") and constraint != "linear")
) + [(label, kind, 500) for label, kind in (hard.KINDS | tables.KINDS).items()]
_ROWS = _labelled(
    (rows.Kind(*size, coupled, curved), count)
    for *size, count in (
        (4, 2, 0, 700),
        (3, 8, 1, 600),
        (12, 5, 2, 700),
        (40, 30, 6, 400),
        (130, 4, 1, 100),
    )
    for coupled, curved in itertools.product(BOTH, BOTH)
)
_SPARSE = _labelled(
    (sparse.Kind(*size, curved), count)
    for *size, count in (
        (400, 300, False, 400),
        (1200, 100, False, 300),
        (200, 600, False, 280),
        (1600, 1200, False, 18),
        (8000, 5000, False, 2),
        (100, 80, True, 450),
        (400, 300, True, 50),
    )
    for curved in BOTH
)
_KINKS = _labelled(
    (kinks.Kind(*size, coupled, writing), 200)
    for coupled in BOTH
    for *size, writing in (
        (3, 1, 1, 0, "abs"),
        (6, 4, 1, 1, "interp"),
        (40, 200, 1, 0, "minimum"),
        (5, 2, 3, 1, "where"),
        (30, 6, 5, 2, "max of lines"),
        (30, 60, 4, 1, "indexed relu"),
    )
)
_QUADRATIC = _labelled(
    (quadratic.Kind(label, *shape), 40)
    for shape in ((6, 1), (40, 1), (8, 6), (40, 10), (20, 60))
    for label in quadratic.KINDS
)
_TALL = _labelled(
    (tall.Kind(label, *shape), 20)
    for shape in ((20, 1), (100, 1), (100, 4), (300, 1))
    for label in tall.KINDS
)
RUNS = {
    "stress": Run("Stress run with one row", _ONE_ROW, ("exact", "secant")),
    "stress_rows": Run("Stress run with several rows", _ROWS, ("exact", "secant")),
    "stress_sparse": Run("Stress run with sparse rows", _SPARSE),
    "stress_kinks": Run("Stress run with kinks", _KINKS),
    "stress_quadratic": Run("Small quadratic programs", _QUADRATIC),
    "stress_tall": Run("Tall data", _TALL),
}
