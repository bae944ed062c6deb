import numpy as np

from sparkproto.core.dataset import scan, together, viewing
from tests.support import local


def total(block):
    return block.values.sum()


def repeated_total(times):
    result = 0
    for _ in range(times):
        result += (yield scan(total)) or 0
    return result


def test_plans_run_together_share_their_passes():
    data = local(np.arange(10.0)[:, None], parts=3)
    assert data.run(together([repeated_total(n) for n in (1, 3, 0)])) == [45, 135, 0]
    assert data.passes == 3


def test_a_view_restricts_a_plan():
    def large(block):
        return block.take(block.values[:, 0] > 7)

    data = local(np.arange(10.0)[:, None], parts=2)
    assert data.run(viewing(large, repeated_total(3))) == 3 * 17
