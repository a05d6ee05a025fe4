"""What the reproductions share: the study harness, the data, and tables set side by side."""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "studies"))

from errors import fractional, stable, volatile
from harness import Study, diagnoses, markdown, settings
from sizes import TWELVE, arma

__all__ = ["TWELVE", "arma", "fractional", "markdown", "settings", "stable", "volatile"]


def run(description, *parts):
    Study(description, "evidence/papers.md", series=200).run(*parts)


def data(name):
    """Read one of the papers' data sets from $SK_PORTMANTEAU_DATA; None if it is not there."""
    path = Path(os.environ.get("SK_PORTMANTEAU_DATA", "data")) / f"{name}.csv"
    if not path.exists():
        print(f"Skipping {path.name}: set SK_PORTMANTEAU_DATA to its folder.", file=sys.stderr)
        return None
    return pd.read_csv(path)


def rows(rng, tests, X, model=None):
    """Return the p-value of every row of every test, in order."""
    found = diagnoses(rng, tests, X, model)
    pvalues = []
    for name, test in tests.items():
        count = len(test.lags) * len(test.statistics)
        pvalues += found[name].table["pvalue"].tolist() if found[name] else [None] * count
    return pvalues


def printed(table):
    """Return the figures of a published table."""
    text = Path(__file__).with_name("published.txt").read_text().partition(f"[{table}]\n")[2]
    return np.loadtxt(text.partition("\n\n")[0].splitlines())


def beside(study, ours, published, corner, columns, share=1.0):
    """Show rejection rates as "ours (published)", and mark gaps of three standard errors."""
    found, theirs = ours.to_numpy(float), np.asarray(published)
    count = max(round(study.series * share), 1)
    middle = np.clip((found + theirs) / 2, 2, 98)
    apart = np.abs(found - theirs) > 3 * np.sqrt(middle * (100 - middle) * (1 / count + 1 / 1000))
    cells = [
        [f"{'**' * far}{a:.1f}{'**' * far} ({b:g})" for a, b, far in zip(*row, strict=True)]
        for row in zip(found.tolist(), theirs.tolist(), apart.tolist(), strict=True)
    ]
    index = pd.Index([", ".join(map(str, cell)) for cell in ours.index], name=corner)
    return (
        f"{markdown(pd.DataFrame(cells, index, columns))}\n\n{count:,} series a cell; "
        f"{apart.sum()} of {apart.size} entries differ by more than three standard errors."
    )


def labels(names, lags):
    return [f"{name} {lag}" for name in names for lag in lags]
