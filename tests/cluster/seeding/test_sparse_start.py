import numpy as np
from scipy import sparse

from sparkproto.cluster.geometry import Means
from sparkproto.cluster.refine import THOROUGH
from sparkproto.cluster.seeding.swap_search import SwapSearch, search
from sparkproto.core.block import Block

K = 20


def documents(terms_of_topic, noise):
    """15 rows a topic, which are too few for cells. Each has 20 of its topic's terms."""
    random = np.random.default_rng(0)
    x = np.zeros((15 * K, 2000))
    for number, row in enumerate(x):
        row[100 * (number % K) + random.choice(terms_of_topic, 20, replace=False)] = 1
        row[random.choice(2000, random.integers(noise))] = 1
    return Block.of(sparse.csr_array(x))


def test_seeds_of_loose_topics_end_cheaper_and_more_even_from_near_the_mean():
    rows = documents(terms_of_topic=80, noise=40)
    searcher = SwapSearch(Means(), rows, seed=0)
    start = searcher.start(K)
    assert searcher.is_worse_than_mean(start)
    on_rows = searcher.refined(start, THOROUGH)
    near_mean = searcher.refined(search(Means(), rows, K, seed=0), THOROUGH)
    assert near_mean.cost < on_rows.cost
    assert near_mean.sizes.max() < on_rows.sizes.max()


def test_seeds_of_tight_topics_stay_on_their_rows():
    searcher = SwapSearch(Means(), documents(terms_of_topic=22, noise=3), seed=0)
    assert not searcher.is_worse_than_mean(searcher.start(K))
