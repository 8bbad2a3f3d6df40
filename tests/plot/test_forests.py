"""Forest plots. Each point is read back at the height of its name, as a reader would read it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.plot.forests import direction_of
from tests.models.every import MODELS, histories
from tests.models.test_comparison import made
from tests.plot.test_figures import ODD, touching, words

REGRESSIONS = [name for name, model in MODELS.items() if model.is_regression]


def read(ax):
    """List each line's name, the texts to its right, and its point with its limits."""
    lines = [[label.get_text()] for label in ax.get_yticklabels()]
    for text in ax.texts:
        if text.xycoords is ax.get_yaxis_transform():
            lines[text.xy[1]].append(text.get_text())
    points = {y: x for line in ax.lines if line.get_marker() in "osD" for x, y in line.get_xydata()}
    bars = (bar for collection in ax.collections for bar in collection.get_segments())
    return lines, {int(b[0, 1]): [points[b[0, 1]], *b[:, 0]] for b in bars if len(b)}


def test_a_factor_is_a_heading_and_each_point_is_beside_its_numbers():
    fit = MODELS["cox"].fit(histories())
    ax = fit.plot(labels={"group": "Arm", "group[a]": "Placebo"}, ratios=True, level=0.9, digits=2)
    lines, points = read(ax)
    ratios = fit.hazard_ratios(0.9).to_numpy()
    b, dose = ("{:#.2g} ({:#.2g}, {:#.2g})".format(*row) for row in ratios)
    assert lines == [["Arm"], ["Placebo", "reference"], ["b", b], ["dose", dose]]
    assert_allclose([points[2], points[3]], ratios)
    assert {"Rate ratio (90% limits)", "← Fewer events", "More events →"} <= set(words(ax))


def test_fits_line_up_by_term_and_a_failed_one_stays_visible():
    fits = [made({"a": 1, "b": -1}, 0.5), made({"c": np.nan, "b": np.nan}, np.nan)]
    lines, points = read(js.plot.forest(fits, terms=["c", "b"]))
    assert lines == [
        ["c"],
        ["(2) aft", "no estimate"],
        ["b"],
        ["(1) aft", "−1.00 (−1.98, −0.0200)"],
        ["(2) aft", "no estimate"],
    ]
    assert list(points) == [3]
    with pytest.raises(ValueError, match="has no 'd'"):
        js.plot.forest(fits, terms=["a", "d"])
    with pytest.raises(ValueError, match="no ratio in 'x'"):
        js.plot.forest({"x": made({"a": 1}, 1, _ratio="")}, ratios=True)


@pytest.mark.parametrize("ratios", [False, True])
def test_a_fit_that_runs_the_other_way_keeps_its_numbers_on_a_reversed_axis(ratios):
    rate = made({"trt": -0.5}, 0.1, model="cox", _ratio="rate ratio")
    time = made({"trt": 0.7}, 0.2)
    ax = js.plot.forest({"LWYY": rate, "AFT": time}, ratios=ratios)
    ax.figure.draw_without_rendering()
    (lines, points), (top,) = read(ax), ax.child_axes
    expected = (time.ratios() if ratios else time.to_frame()[["coef", "lower", "upper"]]).iloc[0]
    assert lines[2][1].startswith(f"{expected.iloc[0]:#.3g} (")
    assert lines[2][2].endswith("time ratio")
    # Both show a benefit, so both are on the left; and the top axis reads the second's numbers.
    assert max(points[1] + points[2]) < int(ratios)
    pixels = ax.transData.transform([(x, 0) for x in points[2]])
    assert_allclose(top.transData.inverted().transform(pixels)[[0, 2, 1], 0], expected)
    assert {"← Fewer events", "← Longer times", "Shorter times →"} <= set(words(ax))
    assert not touching([ax])


@pytest.mark.parametrize("name", REGRESSIONS)
def test_the_side_that_is_named_is_right_in_every_model(name):
    """In these histories, group b has longer times to each recurrence and to death."""
    model = MODELS[name]
    data = model.data()
    if name == "gap_trend":  # its groups change within subjects, so they are made anew
        data["group"] = np.where(data.index % 2, "b", "a")
        data["stop"] = (data["time"] * (1 + data.index % 2)).groupby(data["id"]).cumsum()
        data["start"] = data.groupby("id")["stop"].shift(fill_value=0)
    fit = model.fit(data)
    for part in filter(None, [fit, getattr(fit, "terminal", None)]):
        direction = direction_of(part)
        side = direction.positive if part.coef["group[T.b]"] > 0 else direction.negative
        assert side in ("longer times", "longer gaps", "fewer events", "lower hazard")
        assert direction.delays == (part.coef["group[T.b]"] > 0)


def test_no_side_is_named_where_a_model_is_unknown():
    ax = js.plot.forest([made({"a": 1}, 1), made({"a": 1}, 1, model="new", _ratio="new ratio")])
    assert not [word for word in words(ax) if "→" in word]
    assert not ax.child_axes


@pytest.mark.parametrize("lowest", [-np.inf, -1e4])
def test_an_open_limit_is_an_arrow(lowest):
    class Open(js.Result):
        def conf_int(self, level=0.95, *, kind="wald"):
            return pd.DataFrame({"lower": [lowest, 0.2], "upper": [2.0, 0.8]}, self.coef.index)

    ax = Open(**vars(made({"a": 1, "b": 0.5}, 1))).plot(ratios=True)
    points = read(ax)[1]
    assert_allclose(np.log([points[0], points[1]]), [[1, -0.5, 2], [0.5, 0.2, 0.8]])
    (arrow,) = [line for line in ax.lines if line.get_marker() in ("<", ">")]
    assert (arrow.get_marker(), *arrow.get_xdata()) == ("<", points[0][1])


def test_labels_stay_text_and_clear_of_the_next_panel():
    fit = made(dict.fromkeys("abcdef", 1), 1)
    panels = pyplot.subplots(1, 2, figsize=(11, 4), layout="constrained")[1]
    fit.plot(panels[0], labels=dict(zip("abcdef", ODD, strict=True)))
    replace(fit, _ratio="rate ratio").plot(panels[1], ratios=True)
    assert set(ODD) <= set(words(panels[0]))
    assert not touching(panels)
