import pickle
import signal
import time

import pytest
from numba.core import serialize

from sroase.core.signals import handle_termination_signals


class Terminating:
    def __reduce__(self):
        return signal.raise_signal, (signal.SIGTERM,)


def test_interrupt_is_deferred_until_kernel_returns():
    returned = False
    with pytest.raises(KeyboardInterrupt), handle_termination_signals():
        serialize._numba_unpickle(0, pickle.dumps(Terminating()), b"a key of this test")
        returned = True
        for _ in range(500):
            time.sleep(0.01)
    assert returned and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
