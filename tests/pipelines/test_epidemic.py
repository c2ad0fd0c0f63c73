from pathlib import Path

import pandas as pd
import pytest

import dask_svecchia as sv
from pipelines.epidemic import outbreak

FOLDER = Path(outbreak.__file__).parent
TRUTH = {"r0": 2.4, "latent_days": 4, "infectious_days": 6, "contact_cut": 0.55}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_svecchia.errors.EmulatorWarning")
def test_three_waves_close_in_on_the_truth(tmp_path):
    campaign = sv.run_campaign(FOLDER / "plan.yaml", tmp_path / "out")
    assert campaign.reached and campaign.progress.wave.tolist() == [1, 2, 3]
    first, *_, last = campaign.progress.value
    assert last < first / 3 and last < 0.02
    assert campaign.result.implausibility(pd.DataFrame([TRUTH]))[0] < 3
    assert (tmp_path / "out/match.html").exists()
