"""The native thread alone, so that this also runs under the sanitizers."""

import errno
import os

from toleraid.drives import _discard


def test_each_discard_rings_its_own_doorbell_and_closes_nothing_of_ours(tmp_path):
    with open(tmp_path / "before", "wb") as before, open(tmp_path / "file", "wb") as file:
        doorbells = [_discard.begin(file.fileno(), 0, 4096) for _ in range(50)]
        assert {os.eventfd_read(doorbell) - 1 for doorbell in doorbells} == {errno.ENOTTY}
        for doorbell in doorbells:
            os.close(doorbell)
        assert os.write(before.fileno(), b"open") == 4
