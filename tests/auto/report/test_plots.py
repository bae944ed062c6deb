import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

import sparkproto as sp
from sparkproto.auto.report.plots import draw_density
from sparkproto.auto.report.scatter_plane import binned, flatten
from sparkproto.core.distance.metrics import EUCLIDEAN
from tests.support import blobs, frame_of, naive_distances, names_of

PROFILE = pd.DataFrame(
    {
        "cluster": ["a", "a", "b", "b"],
        "feature": ["x", "y", "x", "y"],
        "q1": [1.0, 2, 3, np.nan],
        "median": [2.0, 3, 4, np.nan],
        "q3": [3.0, 4, 5, np.nan],
        "missing": [0, 0.25, 0, 1.0],
    }
)


@pytest.mark.parametrize(("width", "k"), [(1, 2), (2, 4), (6, 1), (6, 2), (6, 3)])
def test_the_plane_keeps_up_to_three_prototypes_true_to_scale(width, k):
    x = blobs(90, width, k, missing=0.2)
    labels = np.arange(90) % k
    centers = np.array([np.nanmean(x[labels == label], axis=0) for label in range(k)])
    picture = flatten(x, labels, centers, names_of(x), EUCLIDEAN)
    assert picture.points.shape == (90, 2)
    assert (picture.points.std(axis=0) > 0.1).all()
    np.testing.assert_allclose(pdist(picture.centers[:, : min(width, 2)]), pdist(centers))


def test_tables_are_drawn_with_their_values():
    y_panel, x_panel = sp.plot_profiles(PROFILE, features=["y", "x"]).axes
    assert y_panel.get_title() == "y"
    assert x_panel.collections[1].get_offsets()[:, 0].tolist() == [2, 4]
    assert sp.plot_missingness(PROFILE).axes[0].collections[0].get_array().ravel().tolist() == [
        25,
        100,
    ]
    figure = sp.plot_ranking(pd.DataFrame({"feature": ["$a_$", "b"], "effect": [0.5, 0.25]}))
    assert [bar.get_width() for bar in figure.axes[0].patches] == [0.5, 0.25]
    assert figure._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize("plot", ["scores", "ranking", "profiles", "missingness", "convergence"])
def test_the_wrong_argument_is_named(plot):
    with pytest.raises(TypeError, match="expected"):
        getattr(sp, f"plot_{plot}")(sp.KMeans())


def test_models_draw_and_show_themselves(spark):
    x, names = blobs(60, 2), ["<b>x</b>", "y"]
    frame = frame_of(spark, x).toDF(*names)
    model = sp.KSelector(featuresCols=names, maxK=4).fit(frame)
    ax = sp.plot_clusters(model, frame, sampleSize=25).axes[0]
    points, centers = ax.collections[0].get_offsets(), model.bestModel.clusterCenters()
    assert len(points) == 25
    assert naive_distances(points, x, EUCLIDEAN).min(axis=1).max() == 0
    np.testing.assert_allclose([text.get_position() for text in ax.texts], centers)
    assert (
        sp.plot_scores(model).axes[0].lines[1].get_ydata().tolist() == model.scores["wg"].tolist()
    )
    summary = model.bestModel.summary
    assert list(sp.plot_convergence(model).axes[0].lines[0].get_ydata()) == summary.objectiveHistory

    ranker = sp.KruskalWallisRanker(featuresCols=names).fit(model.transform(frame))
    for page in (shown._repr_html_() for shown in (model, model.bestModel, ranker)):
        assert "&lt;b&gt;x&lt;/b&gt;" in page
        assert "<b>" not in page
    assert f"<td>{summary.clusterSizes[0]}</td>" in summary._repr_html_()


def test_the_shades_of_a_density_hold_their_shares_of_the_rows():
    random, labels = np.random.default_rng(0), np.repeat([0, 1, 2], [900, 900, 4])
    centers = np.array([[0.0, 0], [30, 5], [60, 0]])
    x = centers[labels] + random.normal(size=(1804, 2)) * np.array([[4], [0.1], [1]])[labels]
    x[0] = 1e6
    density = binned(flatten(x, labels, centers, ["a", "b"], EUCLIDEAN), [900, 900, 4])
    assert density.grids[2] is None
    ax = draw_density(density).axes[0]
    assert (len(ax.texts), ax.get_xlim()[1] < 100) == (3, True)
    for label, grid in enumerate(density.grids[:2]):
        edges = (
            a + b * np.arange(n + 1)
            for a, b, n in zip(*grid[:2], np.shape(grid.shares), strict=True)
        )
        counted = np.histogram2d(*x[labels == label].T, bins=list(edges))[0]
        np.testing.assert_allclose(grid.shares, 1000 * counted / counted.sum(), atol=1)
        (outline,) = ax.collections[2 * label + 1].get_paths()
        assert outline.contains_points(x[labels == label]).mean() > 0.88
        assert not outline.contains_point(centers[label] + [12, 1][label])


def test_a_density_of_equal_rows_can_be_drawn():
    x = np.ones((9, 3))
    density = binned(flatten(x, np.zeros(9, int), x[:1], names_of(x), EUCLIDEAN), [9])
    assert density.grids[0].shares == [[1000]]
    assert draw_density(density)._repr_png_()
