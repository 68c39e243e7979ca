import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

from bppr_jax import plots
from bppr_jax.plots import effects
from tests.posterior.analysed import COST, SAMPLE, SIZE, constant, curves, mixed
from tests.support import quick_fit

TRAINING = "Training rows: no measure of accuracy"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def shown_text(artist):
    """Draw the figure, which fails if a name is read as mathematics, and return its text."""
    artist.figure.canvas.draw()
    return "\n".join(text.get_text().replace(r"\$", "$") for text in artist.figure.findobj(Text))


def test_ridges_are_labelled_with_their_formulas():
    fit = mixed()[0]
    figure, table = plots.ridges(fit, 1, 2, max_ridges=3), fit.ridges(1, 2)
    labels = [ax.get_xlabel().replace("\n", " ").replace(r"\$", "$") for ax in figure.axes]
    assert labels == list(table["formula"][:3])
    assert f"largest of {len(table)}" in shown_text(figure)


def test_a_draw_without_ridges_says_so(monkeypatch):
    monkeypatch.setattr(effects, "views", lambda *_: [])
    assert "no ridges" in shown_text(plots.ridges(constant()))


def test_ale_shows_each_input_with_its_band():
    fit = mixed()[0]
    figure, effect = plots.ale(fit, prob=0.8), fit.ale(COST)
    assert len(figure.axes) == 5
    assert all(name in shown_text(figure) for name in (COST, r"$\blue$", r"$\yield$", "80%"))
    np.testing.assert_allclose(figure.axes[0].lines[1].get_ydata(), effect.mean(SAMPLE))
    band = figure.axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(effect.quantile(0.9, SAMPLE).max())


@pytest.mark.parametrize("pair", [(COST, SIZE), (SIZE, "colour"), ("colour", "fixed")])
def test_two_way_ale_puts_the_first_input_across(pair):
    fit, given = mixed()[0], plt.subplots()[1]
    ax = plots.ale_2d(fit, *pair, ax=given)
    assert ax is given and all(name in shown_text(ax) for name in pair)
    np.testing.assert_allclose(ax.collections[0].get_array(), fit.ale(*pair).mean(SAMPLE).T)


def test_sobol_bars_are_the_indices():
    assert COST in shown_text(plots.sobol(mixed()[0], num_points=64))
    fit = curves()[0]
    ax = plots.sobol(fit, output="y3", num_points=64)
    expected = fit.sobol(num_points=64)["total_by_output"].sel(output="y3").mean(SAMPLE)
    np.testing.assert_allclose([bar.get_width() for bar in ax.containers[1]], expected)


def test_predicted_and_residuals():
    fit, X, y = mixed()
    ax, mean = plots.predicted(fit, X[:20], y[:20]), fit.predict(X)
    np.testing.assert_allclose(ax.lines[0].get_xydata().T, [y[:20], mean[:20]])
    ends = np.array(ax.collections[0].get_segments())[..., 1].T
    np.testing.assert_allclose(ends, fit.predict_interval(X[:20]))
    assert ax.get_title() == plots.residuals(fit).get_title() == TRAINING
    rmse = np.sqrt(np.mean((y + 0.1 - mean) ** 2))
    assert f"RMSE {rmse:.3g}" in shown_text(plots.predicted(fit, X, y + 0.1))
    ax = plots.residuals(fit)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), y - mean)
    assert r"predicted $\yield$" in shown_text(ax)


def test_outputs_are_pooled_or_chosen_and_matched_by_name():
    fit, X, Y = curves()
    assert len(plots.residuals(fit).lines[0].get_xdata()) == Y.size
    backwards = pd.DataFrame(Y, columns=fit.output_names).iloc[:, ::-1]
    ax = plots.predicted(fit, X, backwards, output="y2")
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), Y[:, 1])


def test_traces_have_a_line_for_each_chain():
    fit = curves()[0]
    figure = plots.trace(fit, component=1)
    lines = [line.get_ydata() for line in figure.axes[0].lines]
    np.testing.assert_array_equal(lines, fit._posterior.sigma[..., 1])
    assert "chain 1" in shown_text(figure)


def test_basis_and_curves():
    fit, X, Y = curves()
    ax = plots.basis(fit)
    loadings = fit._posterior.response.loadings
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], loadings)
    assert "y12" in shown_text(ax)
    grid = pd.Series(np.linspace(3, 4, 12), name=COST)
    ax = plots.curves(fit, X[:2], Y[:2], grid=grid)
    np.testing.assert_allclose(ax.lines[2].get_xydata().T, [grid, fit.predict(X[:2])[1]])
    assert len(ax.collections) == 2 and COST in shown_text(ax)


@pytest.mark.parametrize(
    ("plot", "message"),
    [
        (lambda fit, X, Y: plots.ale(fit), "Choose one"),
        (lambda fit, X, Y: plots.ale(fit, ["x9"], output=0), "The inputs are"),
        (lambda fit, X, Y: plots.ale(fit, [], output=0), "features is empty"),
        (lambda fit, X, Y: plots.sobol(fit, prob=95), "prob must lie"),
        (lambda fit, X, Y: plots.predicted(fit, X), "both X and y"),
        (lambda fit, X, Y: plots.predicted(fit, X, Y[:5]), "must have 64 row"),
        (
            lambda fit, X, Y: plots.residuals(fit, X, Y[:, :3]),
            r"'y12', but it has 64 row\(s\) and 3 column",
        ),
        (lambda fit, X, Y: plots.curves(fit, X[:0]), "no rows"),
        (lambda fit, X, Y: plots.basis(fit, grid=[1, 2]), "each of the 12 outputs"),
        (lambda fit, X, Y: plots.basis(mixed()[0]), "has only one"),
        (lambda fit, X, Y: plots.trace(fit, component=2), "no component 2"),
    ],
)
def test_bad_arguments_leave_no_figure_open(plot, message):
    with pytest.raises(ValueError, match=message):
        plot(*curves())
    assert not plt.get_fignums()


def test_curves_have_their_coordinate_a_residual_panel_and_a_legend():
    _, X, Y = curves()
    times = np.geomspace(0.5, 40, 12).round(2)
    frame = pd.DataFrame(Y, columns=[f"time={time}" for time in times])
    fit = quick_fit(X, frame, num_components=2, background=False)
    ax = plots.curves(fit, X[:2], frame[:2])
    residuals_ax = ax.figure.axes[1]
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), times)
    np.testing.assert_allclose(residuals_ax.lines[0].get_ydata(), Y[0] - fit.predict(X[:2])[0])
    assert residuals_ax.get_xlabel() == "time"
    assert "actual" in [text.get_text() for text in ax.get_legend().get_texts()]
