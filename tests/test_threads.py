import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from qiskit_productlearn._threads import threads


def test_tasks_share_the_threads_that_blas_had_and_it_gets_them_back():
    meeting = threading.Barrier(2, timeout=60)

    def task(number):
        meeting.wait()
        return -number

    with threadpool_limits(2):
        before = threadpool_info()
        with threads() as spread:
            assert spread(task, range(4)) == list(-np.arange(4))
            with pytest.raises(ZeroDivisionError):
                spread(lambda number: 1 / number, range(-3, 3))
        assert threadpool_info() == before


def test_blas_gets_its_threads_back_from_calls_that_overlap():
    with threadpool_limits(2):
        before = threadpool_info()
        first, second = threads(), threads()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert {
            each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"
        } == {1}
        second.__exit__(None, None, None)
        assert threadpool_info() == before
