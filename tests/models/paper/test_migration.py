"""A fit that release 0.1 saved. It holds scans, so it is kept beside the checkout and not in it."""

import numpy as np
import xarray as xr

from bayes_stcar import load_fit


def test_it_keeps_its_posterior_and_its_model_when_saved_again(real_radar, tmp_path):
    old = load_fit(path := real_radar.parent / "released" / "0.1" / "fit-paper.nc")
    assert (old.settings.overlap, old.settings.pixel_level) == ("ignored", False)
    with xr.open_datatree(path) as stored:
        for name, draws in stored["posterior"].data_vars.items():
            np.testing.assert_array_equal(old.tree["posterior"][name], draws)
    old.save(tmp_path / "fit.nc")
    members = old.forecast(2, 4)["reflectivity"]
    np.testing.assert_array_equal(load_fit(tmp_path / "fit.nc").forecast(2, 4)["reflectivity"], members)
    assert members.std("member").mean() > 0
