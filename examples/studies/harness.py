"""Runs seeded simulations in resumable blocks, and writes their tables into the docs."""

import argparse
import copy
import json
import re
import warnings
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from sk_portmanteau import PortmanteauTest
from sk_portmanteau._core.workers import Workers
from sk_portmanteau.adapters.dispatch import adapt_model, arguments
from sk_portmanteau.models.base import AdaptedModel
from sk_portmanteau.portmanteau.diagnose import diagnose, run, with_effects
from sk_portmanteau.portmanteau.prepared import prepare
from sk_portmanteau.portmanteau.settings import checked_settings

ROOT = Path(__file__).resolve().parents[2]
BLOCK = 100


class Study:
    """One script's command line, cache and output."""

    def __init__(self, description, page, series=1000):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--series", type=int, default=series, help="series a cell")
        parser.add_argument("--jobs", type=int, default=-1)
        parser.add_argument("--only", default="", help="run the parts that match this pattern")
        parser.add_argument("--cache", type=Path, default=Path(".study-cache"), help="to resume")
        parser.add_argument("--docs", type=Path, help="folder of the page to write; default docs/")
        self.options = parser.parse_args()
        self.series = self.options.series
        # A trial run must not overwrite the published figures.
        folder = self.options.docs or (ROOT / "docs" if self.series >= series else None)
        self.page = folder and folder / page

    def run(self, *parts):
        """Call each chosen part, print the text it returns and put it in the page."""
        for part in parts:
            if re.search(self.options.only, part.__name__):
                text = part(self)
                print(f"{part.__name__}\n\n{text}\n", flush=True)
                if self.page:
                    write_section(self.page, part.__name__, text)

    def trials(self, trial, cells, share=1.0):
        """Return, for each cell, a table of what ``trial(rng, *cell)`` returns, a row a series."""
        count = max(round(self.series * share), 1)
        self.options.cache.mkdir(parents=True, exist_ok=True)
        blocks = [(low, min(BLOCK, count - low)) for low in range(0, count, BLOCK)]
        tasks = [(cell, *block) for block in blocks for cell in cells]
        found = Parallel(self.options.jobs, batch_size=1)(
            delayed(_block)(trial, self.options.cache, *task) for task in tasks
        )
        return {
            cell: pd.DataFrame([row for block in found[i :: len(cells)] for row in block])
            for i, cell in enumerate(cells)
        }

    def rates(self, trial, cells, share=1.0, level=0.05):
        """Return rejection rates in percent, a row a cell, for a trial that returns p-values."""
        found = self.trials(trial, cells, share)
        return pd.DataFrame({cell: rejected(table, level) for cell, table in found.items()}).T


def rejected(pvalues, level=0.05):
    """Return the share, in percent, of the tests that ran and rejected."""
    pvalues = pvalues.astype(float)
    return 100 * (pvalues <= level).sum() / pvalues.notna().sum()


def _block(trial, cache, cell, low, count):
    name = re.sub(r"[^\w.+-]+", "_", f"{trial.__name__} {cell} {low}")
    path = cache / f"{name}{count}.json"
    if not path.exists():
        rng = np.random.default_rng(zlib.crc32(name.encode()))
        with warnings.catch_warnings(), threadpool_limits(1):
            warnings.simplefilter("ignore")
            rows = [trial(rng, *cell) for _ in range(count)]
        path.with_suffix(".tmp").write_text(json.dumps(rows))
        path.with_suffix(".tmp").replace(path)
    return json.loads(path.read_text())


def settings(*args, **options):
    """Return the checked options of a `PortmanteauTest`, with 99 replicates by default."""
    return checked_settings(PortmanteauTest(*args, **{"n_replicates": 99, **options}))


def diagnoses(rng, tests, X, model=None):
    """Do what `PortmanteauTest.fit` does for each test, refitting shared replicates only once.

    A test that does not apply, or cannot run, gives None.
    """
    subject = X
    if not isinstance(X, AdaptedModel):
        subject = adapt_model(*arguments(X, None, model, None), False, Workers())
    shared, known, seed = copy.copy(subject.model), {}, int(rng.integers(2**31))

    def replicate(shocks):
        if (key := shocks[0].tobytes()) not in known:
            known[key] = subject.model.replicate(shocks)
        return known[key].copy()

    shared.replicate, found = replicate, {}
    for name, test in tests.items():
        try:
            found[name] = _diagnosis(replace(subject, model=shared), replace(test, seed=seed))
        except ValueError:
            found[name] = None
    return found


def _diagnosis(adapted, test):
    if test.horizon > 1:
        return diagnose(adapted, test, Workers())
    # The search for a deciding point changes no p-value, and would double the time.
    return with_effects(adapted, test, run(prepare(adapted, test), Workers()))


def pvalues(rng, tests, X, model=None):
    """Return each test's overall p-value."""
    return {name: f and f.pvalue for name, f in diagnoses(rng, tests, X, model).items()}


def markdown(table, digits=1):
    """Write a table; named index levels become its first columns."""
    table = table.reset_index() if any(table.index.names) else table

    def cell(value):
        return f"{value:.{digits}f}".replace("nan", "") if isinstance(value, float) else str(value)

    rows = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(map(cell, row))} |" for row in rows)


def write_section(page, name, text):
    """Replace what stands between a section's two markers, or append the section."""
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    page.parent.mkdir(parents=True, exist_ok=True)
    before, _, rest = (page.read_text("utf-8") if page.exists() else "").partition(opening)
    after = rest.partition(closing)[2] or "\n"
    page.write_text(f"{before}{opening}\n\n{text}\n\n{closing}{after}", "utf-8")
