"""A level between producers and consumers changes the reads, and no row."""

import numpy as np
import pytest

from dask_svecchia.storage import shuffle
from dask_svecchia.storage.scratch import DiskScratch
from dask_svecchia.storage.shuffle import Spill, buckets_of, plan_merges, regrouped


@pytest.mark.parametrize("power", [1, 6], ids=["even", "lopsided"])
def test_regrouped_spills_give_the_same_buckets_in_fewer_reads(
    executor, tmp_path, monkeypatch, power
):
    monkeypatch.setattr(shuffle, "DIRECT_READS", 100)
    monkeypatch.setattr(shuffle, "_MERGED_BYTES", 40_000)
    generator, scratch = np.random.default_rng(0), DiskScratch(tmp_path)
    x, label = generator.random((20_000, 3)), (300 * generator.random(20_000) ** power).astype(int)
    pieces = [*np.array_split(generator.permutation(20_000), 50), np.arange(0)]
    spills = [Spill.of({"row": i, "x": x[i], "none": x[i, :0]}, label[i], scratch) for i in pieces]
    direct, buckets = buckets_of(spills), buckets_of(regrouped(spills, executor, scratch))
    for bucket, k in zip(buckets, np.unique(label), strict=True):
        found = bucket.load(by="row")
        np.testing.assert_array_equal(found["row"], np.flatnonzero(label == k))
        np.testing.assert_array_equal(found["x"], x[label == k])
        assert found["none"].shape == (bucket.size, 0)
    reads = sum(map(len, plan_merges(spills))) + sum(len(each.parts) for each in buckets)
    assert reads < sum(len(each.parts) for each in direct) / 2


def test_rows_that_come_nearly_sorted_need_no_level(tmp_path, monkeypatch):
    monkeypatch.setattr(shuffle, "DIRECT_READS", 10)
    scratch, pieces = DiskScratch(tmp_path), np.array_split(np.arange(5000), 40)
    assert not plan_merges([Spill.of({"row": i}, i // 100, scratch) for i in pieces])
