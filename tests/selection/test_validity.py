import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse
from sklearn import metrics

from sparkproto import ClusterValidityEvaluator
from sparkproto.cluster.label_prototypes import LABEL
from sparkproto.core.block import Block
from sparkproto.core.dataset import LocalDataset
from sparkproto.core.distance.between_rows import pair_tiles
from sparkproto.core.distance.metrics import CITYBLOCK, COSINE, EUCLIDEAN, SQEUCLIDEAN
from sparkproto.selection.validity import INDICES
from tests.support import blobs, naive_distances

METRICS = {"squaredEuclidean": SQEUCLIDEAN, "euclidean": EUCLIDEAN, "cityblock": CITYBLOCK}
each_measure = pytest.mark.parametrize("measure", METRICS)


def opened(x, labels, weights=None, parts=2):
    block = Block.of(x, weights, {LABEL: np.asarray(labels, dtype=float)})
    return LocalDataset(*map(block.take, np.array_split(np.arange(len(block)), parts)))


def evaluate(x, labels, measure="squaredEuclidean", weights=None, wanted=INDICES, **params):
    data = opened(x, labels, weights)
    evaluator = ClusterValidityEvaluator(distanceMeasure=measure, **params)
    return data.run(evaluator._plan(data.profile, wanted))


def naive_prototype(x, metric):
    if metric != EUCLIDEAN:
        return (np.nanmean if metric == SQEUCLIDEAN else np.nanmedian)(x, axis=0)
    return optimize.minimize(
        lambda center: naive_distances(x, [center], metric).sum(),
        np.nanmean(x, axis=0),
        method="Nelder-Mead",
        options={"xatol": 1e-9, "fatol": 1e-12},
    ).x


def naive_silhouette(x, labels, metric):
    distances = naive_distances(x, x, metric)
    comparable = (~np.isnan(x[:, None] + x)).any(axis=2) & ~np.eye(len(x), dtype=bool)
    widths = []
    for row, usable, own in zip(distances, comparable, labels, strict=True):
        means = {c: row[usable & (labels == c)].mean() for c in set(labels[usable])}
        a = means.pop(own, None)
        widths.append(0 if a is None else (min(means.values()) - a) / max(a, min(means.values())))
    return np.mean(widths)


def naive_indices(x, labels, metric):
    n, k = len(x), labels.max() + 1
    centers = np.array([naive_prototype(x[labels == c], metric) for c in range(k)])
    overall = [naive_prototype(x, metric)]
    distances, sizes = naive_distances(x, centers, metric), np.bincount(labels)
    own = distances[np.arange(n), labels]
    ratios = own / np.where(np.eye(k)[labels], np.inf, distances).min(axis=1)
    radii, cost = np.bincount(labels, own) / sizes, own.sum()
    between = sizes @ naive_distances(centers, overall, metric)[:, 0]
    gaps = naive_distances(centers, centers, metric) + np.diag([np.nan] * k)
    return {
        "wg": np.maximum(sizes - np.bincount(labels, ratios), 0).sum() / n,
        "kce": k * cost,
        "wb": k * cost / between,
        "ch": (n - k) * between / ((k - 1) * cost),
        "db": np.nanmax((radii[:, None] + radii) / gaps, axis=1).mean(),
        "pbm": (np.nanmax(gaps) * naive_distances(x, overall, metric).sum() / (k * cost)) ** 2,
        "rt": cost / n / np.nanmin(gaps),
        "silhouette": naive_silhouette(x, labels, metric),
    }


def noisy_labels(rows, k=3):
    random = np.random.default_rng(1)
    return np.where(random.random(rows) < 0.1, random.integers(k, size=rows), np.arange(rows) % k)


# Three crosses of four points at distance 1 from (-10, 0), (0, 0) and (10, 0). By symmetry those
# are the prototypes in every geometry, and the origin is that of all the rows. J is always 12.
CROSS = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
DOZEN = np.concatenate([CROSS + np.array([shift, 0]) for shift in (-10, 0, 10)]).astype(float)
DOZEN_LABELS = np.repeat([0, 1, 2], 4)


@pytest.mark.parametrize(
    ("measure", "gap", "span", "inner", "outer", "side"),
    [
        # From a prototype: to the next and the last; to a neighbour's near, far and other points.
        ("squaredEuclidean", 100, 400, 81, 121, 101),
        ("euclidean", 10, 20, 9, 11, 101**0.5),
        ("cityblock", 10, 20, 9, 11, 11),
    ],
)
def test_a_dozen_points_by_hand(measure, gap, span, inner, outer, side):
    total = 4 + 2 * (inner + outer + 2 * side)
    expected = {
        "kce": 36,
        "wb": 36 / (8 * gap),
        "ch": 9 * 8 * gap / (2 * 12),
        "db": 2 / gap,
        "pbm": (span * total / 36) ** 2,
        "rt": 1 / gap,
        "wg": 1 - (4 / inner + 2 / outer + 6 / side) / 12,
    }
    found = evaluate(DOZEN, DOZEN_LABELS, measure)
    assert {name: found[name] for name in expected} == pytest.approx(expected)


def test_the_silhouette_of_a_dozen_points_by_hand():
    # a is (2 + 2 + 4) / 3, and b is 1 more than the squared distance to the next prototype.
    squared = 1 - 8 / 3 * (4 / 82 + 2 / 122 + 6 / 102) / 12
    # a is 2, and b is 9.5, 11.5 or 11.
    cityblock = 1 - 2 * (4 / 9.5 + 2 / 11.5 + 6 / 11) / 12
    assert evaluate(DOZEN, DOZEN_LABELS)["silhouette"] == pytest.approx(squared)
    assert evaluate(DOZEN, DOZEN_LABELS, "cityblock")["silhouette"] == pytest.approx(cityblock)


@each_measure
@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_every_index_matches_naive_loops(measure, missing, form):
    x, labels = blobs(60, missing=missing), noisy_labels(60)
    expected = naive_indices(x, labels, METRICS[measure])
    assert evaluate(form(x), labels, measure) == pytest.approx(expected, rel=1e-4)


@each_measure
def test_an_index_alone_equals_the_same_among_all(measure):
    x, labels = blobs(60), noisy_labels(60)
    alone = {name: evaluate(x, labels, measure, wanted=[name])[name] for name in INDICES}
    assert alone == pytest.approx(evaluate(x, labels, measure))


def test_scikit_learn_agrees():
    x, labels = blobs(), noisy_labels(300)
    assert evaluate(x, labels)["ch"] == pytest.approx(metrics.calinski_harabasz_score(x, labels))
    db = evaluate(x, labels, "euclidean", prototype="mean")["db"]
    assert db == pytest.approx(metrics.davies_bouldin_score(x, labels))
    labels[0] = 3  # a singleton
    for measure, metric in METRICS.items():
        expected = metrics.silhouette_score(x, labels, metric=metric.name)
        assert evaluate(x, labels, measure)["silhouette"] == pytest.approx(expected)


@given(st.integers(0, 999), st.sampled_from(list(METRICS)), st.sampled_from([0, 0.2]))
def test_integer_weights_equal_repeated_rows(seed, measure, missing):
    x, labels = blobs(30, missing=missing, seed=seed), noisy_labels(30)
    weights = np.random.default_rng(seed).integers(1, 4, size=30)
    repeated = evaluate(np.repeat(x, weights, axis=0), np.repeat(labels, weights), measure)
    assert evaluate(x, labels, measure, weights) == pytest.approx(repeated, rel=1e-5)


@each_measure
@pytest.mark.parametrize("missing", [0, 0.2])
def test_offset_scale_and_the_names_of_the_labels_do_not_matter(measure, missing):
    x, labels = blobs(90, missing=missing), noisy_labels(90)
    wanted = ["wg", "wb", "ch", "db", "rt", "silhouette"]
    expected = pytest.approx(evaluate(x, labels, measure, wanted=wanted), rel=1e-4)
    assert evaluate(x + 1e9, labels, measure, wanted=wanted) == expected
    assert evaluate(x * 1e-9, labels, measure, wanted=wanted) == expected
    assert evaluate(x, np.array([7, -1, 10**12])[labels], measure, wanted=wanted) == expected


@each_measure
def test_singletons_have_defined_values(measure):
    best = {"wg": 1, "kce": 0, "wb": 0, "db": 0, "pbm": np.inf, "rt": 0}
    found = evaluate(np.array([[0.0, 0], [1, 0], [5, 2]]), [0, 1, 2], measure)
    assert found == {**best, "ch": 0, "silhouette": 0}


@each_measure
@pytest.mark.parametrize("x", [np.vstack([CROSS, 2 * CROSS]), np.ones((8, 2))])
def test_coinciding_prototypes_have_the_worst_values(measure, x):
    found = evaluate(x, np.repeat([0, 1], 4), measure)
    worst = {"wg": 0, "wb": np.inf, "ch": 0, "db": np.inf, "pbm": 0, "rt": np.inf}
    assert {name: found[name] for name in worst} == worst
    assert np.isfinite([found["kce"], found["silhouette"]]).all()


@each_measure
def test_a_feature_that_a_whole_cluster_lacks_gives_finite_values(measure):
    x = blobs(30)
    x[::3, 0] = np.nan
    assert np.isfinite(list(evaluate(x, np.arange(30) % 3, measure).values())).all()


def test_one_cluster_or_a_column_of_identifiers_is_refused():
    with pytest.raises(ValueError, match="only one cluster"):
        evaluate(DOZEN, np.zeros(12))
    with pytest.raises(ValueError, match="over 20,000 clusters"):
        evaluate(np.zeros((30_000, 1)), np.arange(30_000))


def test_ch_says_when_weights_are_no_counts():
    shares = np.full(12, 1 / 12)
    with pytest.raises(ValueError, match="scale the weights up"):
        evaluate(DOZEN, DOZEN_LABELS, weights=shares, wanted=["ch"])
    with pytest.warns(UserWarning, match="so it is 0"):
        found = evaluate(DOZEN, DOZEN_LABELS, weights=shares)
    plain = evaluate(DOZEN, DOZEN_LABELS)
    assert (found["wg"], found["silhouette"]) == pytest.approx((plain["wg"], plain["silhouette"]))


def test_a_sampled_silhouette_sees_a_tiny_neighbouring_cluster():
    labels = np.repeat([0, 1, 2], [2000, 2000, 2])
    x = (
        np.random.default_rng(0).normal(size=(4002, 2))
        + np.array([[0, 0], [50, 0], [5, 0]])[labels]
    )
    exact = metrics.silhouette_score(x, labels)
    found = [
        evaluate(x, labels, "euclidean", wanted=["silhouette"], sampleSize=400, seed=seed)
        for seed in range(3)
    ]
    values = {scores["silhouette"] for scores in found}
    assert len(values) == 3
    assert list(values) == pytest.approx([exact] * 3, abs=0.04)


def test_all_the_indices_share_their_passes():
    data = opened(blobs(), noisy_labels(300))
    data.run(ClusterValidityEvaluator()._plan(data.profile, INDICES))
    assert data.passes == 4


def test_cosine_distances_between_rows_use_the_features_that_both_have():
    x = blobs(20, missing=0.3)
    found = np.hstack([distances for _, distances, _ in pair_tiles(Block.of(x), COSINE)])
    for i, j in np.ndindex(found.shape):
        both = ~np.isnan(x[i] + x[j])
        expected = metrics.pairwise.cosine_distances(x[[i, j]][:, both])[0, 1] if both.any() else 0
        assert found[i, j] == pytest.approx(expected, abs=1e-6)
