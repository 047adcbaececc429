"""BLAS's thread count, when calls from several threads overlap."""

import threading
from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_info, threadpool_limits

import tidyboot as tb


def counts():
    return {i["num_threads"] for i in threadpool_info() if i["user_api"] == "blas"}


def test_the_count_is_restored_when_the_first_call_ends_first():
    boots = tb.bootstrap([1.0, 2.0, 4.0], 5, seed=1)
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def call(arrived, may_leave):
        seen = set()

        def mean(rows):
            arrived.set()
            assert may_leave.wait(30)
            seen.update(counts())
            return rows["x"].mean()

        tb.map_each(boots, mean, n_jobs=1)
        return seen

    with threadpool_limits(2, user_api="blas"), ThreadPoolExecutor(2) as pool:
        before = counts()
        first = pool.submit(call, first_in, second_in)
        assert first_in.wait(30)
        second = pool.submit(call, second_in, first_out)
        assert first.result() <= {1}
        first_out.set()
        assert second.result() <= {1}
        assert counts() == before
