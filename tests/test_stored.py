"""What users stored with a release must keep opening. Add to these files; never remake them."""

import json
import pickle

import pytest
from support import ROOT, quick, series

STORED = ROOT / "tests" / "data"


def test_a_pickled_test_of_version_0_1_opens_whole():
    report = json.loads((STORED / "report_1.json").read_text())
    test = pickle.loads((STORED / "test_0_1.pickle").read_bytes())
    again = test.to_dict()
    assert {key: again[key] for key in report} == report | {
        "package_version": again["package_version"]
    }
    assert test.summary().startswith(report["verdict"])
    assert test.score(series()) == quick().score(series())


def test_a_new_report_has_every_field_of_schema_1():
    report = json.loads((STORED / "report_1.json").read_text())
    new = quick().fit(series(40, ar=[0.8])).to_dict()
    assert report.keys() <= new.keys()
    assert [pytest.approx(row) for row in report["results"]] == new["results"]
