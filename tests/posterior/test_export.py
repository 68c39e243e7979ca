import json

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

from bppr_jax.posterior import export
from tests.posterior.analysed import SAMPLE, constant, curves, mixed
from tests.support import quick_fit

LARGE = ("log_likelihood", "posterior_predictive")


def test_groups_of_one_output():
    fit, X, y = mixed()
    data = fit.to_arviz(X[:3])
    assert set(data.posterior.data_vars) == {"sigma", "tau", "num_ridges", "f"}
    assert data.posterior["sigma"].dims == data.sample_stats["acceptance_rate"].dims == SAMPLE
    assert 0.05 < data.posterior["sigma"].mean() < 0.3
    np.testing.assert_array_equal(data.posterior["f"], fit.predict_draws(X[:3]))
    np.testing.assert_array_equal(data.posterior_predictive["y"], fit.predict_draws(X, noise=True))
    np.testing.assert_array_equal(data.observed_data["y"], y)
    sigma = data.posterior["sigma"].values[..., None]
    expected = stats.norm.logpdf(y, fit.predict_draws(X), sigma)
    np.testing.assert_allclose(data.log_likelihood["y"], expected, atol=1e-8)

    inputs, levels = data.constant_data["X"], json.loads(data.constant_data.attrs["levels"])
    np.testing.assert_array_equal(inputs.drop_sel(feature="colour"), X.drop(columns="colour"))
    colours = [levels["colour"][int(code)] for code in inputs.sel(feature="colour").values]
    assert colours == list(X["colour"])


def test_groups_of_several_outputs():
    fit, X, Y = curves()
    data = fit.to_arviz(X[:2])
    assert data.posterior["tau"].dims == (*SAMPLE, "component")
    assert data.posterior["f"].dims == (*SAMPLE, "point", "output")
    assert data.posterior_predictive["y"].dims == (*SAMPLE, "observation", "output")
    assert tuple(data.observed_data["output"].values) == fit.output_names
    response = fit._posterior.response
    residuals = (Y - fit.predict_draws(X)) @ response.loadings.T / response.component_sd
    expected = stats.norm.logpdf(residuals, 0, data.posterior["sigma"].values[:, :, None])
    np.testing.assert_allclose(data.log_likelihood["y"], expected.sum(axis=-1), atol=1e-7)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_loo_pit_of_several_outputs_leaves_out_whole_rows():
    def loo_pit(data):
        old = az.__version__.startswith("0.")
        return np.asarray(az.loo_pit(data, y="y") if old else az.loo_pit(data)["y"])

    fit, _, Y = curves()
    pit = loo_pit(fit.to_arviz(log_likelihood="by_output"))
    assert pit.shape == Y.shape and 0.4 < pit.mean() < 0.6
    np.testing.assert_allclose(pit[:, 1], loo_pit(fit.to_arviz().isel(output=1)))
    with pytest.raises(ValueError, match="by_output"):
        fit.to_arviz(log_likelihood="outputs")


def test_large_groups_can_be_switched_off_and_on(monkeypatch):
    fit = mixed()[0]
    data = fit.to_arviz(**dict.fromkeys(LARGE, False))
    assert not any(hasattr(data, group) for group in LARGE)
    monkeypatch.setattr(export, "MAX_GROUP_SIZE", 10)
    with pytest.warns(UserWarning, match="posterior_predictive group is left out"):
        data = fit.to_arviz(log_likelihood=True)
    assert [hasattr(data, group) for group in LARGE] == [True, False]


def test_a_constant_response_has_no_log_likelihood():
    assert not hasattr(constant().to_arviz(), "log_likelihood")
    with pytest.raises(ValueError, match="y is constant"):
        constant().to_arviz(log_likelihood=True)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", [mixed, curves])
def test_the_arviz_workflow(case, tmp_path):
    fit, X, y = case()
    data = fit.to_arviz()
    assert len(az.summary(data)) == 3 * fit.num_components
    assert (az.rhat(data)["sigma"] > 0.9).all() and (az.ess(data)["sigma"] > 1).all()
    assert np.isfinite(az.loo(data, pointwise=True).pareto_k).any()
    # A model of unrelated inputs must lose.
    blind = np.random.default_rng(5).random((len(X), 2))
    other = quick_fit(blind, y, num_components=fit.num_components).to_arviz()
    assert list(az.compare({"blind": other, "full": data}).index) == ["full", "blind"]

    old = az.__version__.startswith("0.")
    plot_ppc = az.plot_ppc if old else az.plot_ppc_dist
    few = {"num_pp_samples" if old else "num_samples": 5}
    for plot in (az.plot_trace, az.plot_rank):
        assert plot(data, var_names=["sigma", "num_ridges"]) is not None
    assert plot_ppc(data, **few) is not None
    plt.close("all")
    data.to_netcdf(str(tmp_path / "draws.nc"))
    assert az.from_netcdf(str(tmp_path / "draws.nc")).posterior["tau"].equals(data.posterior["tau"])


def test_a_known_sigma_is_not_reported_as_well_mixed():
    x = np.random.default_rng(0).random((64, 3))
    table = az.summary(
        quick_fit(x, np.sin(3 * x[:, 0]), noise_sd=0.1).to_arviz(), var_names="sigma"
    )
    assert np.isnan(float(table["r_hat"].iloc[0]))
    assert float(table["mean"].iloc[0]) == pytest.approx(0.1)
