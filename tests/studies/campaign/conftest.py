"""Campaigns in an empty folder."""

import pytest

import dask_svecchia as sv
from dask_svecchia.studies.campaign import driver


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def run(here, monkeypatch):
    """`run_campaign` into `out`, on two threads, with a quick model and no report."""
    monkeypatch.setattr(driver, "write_campaign_report", lambda *_: None)

    def campaign(plan, out="out", **options):
        model = {"effort": "quick", "nu": 2.5, "warping": None}
        options.setdefault("executor", sv.Executor(threads=2))
        return sv.run_campaign({"model": model} | plan, out, **options)

    return campaign
