"""One data set in twenty of each stored study gives the stored counts again."""

from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

from emvs_lib import studies

RESULTS = Path(__file__).parents[2] / "data" / "results"


@pytest.mark.parametrize("name", studies.STUDIES)
def test_a_sample_recomputes(name):
    stored = studies.load(name, RESULTS)
    settings = stored.settings
    for beta_max, counts in zip(settings.beta_max, stored.counts, strict=True):
        for replicate in range(0, settings.replicates, 20):
            assert_array_equal(studies._count(settings, beta_max, replicate), counts[replicate])
