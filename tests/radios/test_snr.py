"""The SNR that a run measures, against the one that the virtual rig was given."""

import pytest
from radios.driving import link
from radios.virtual.rig import KINDS


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("down", "up"), [(0, 25), (25, 0)])
def test_the_measured_snr_is_within_half_a_decibel(make_rig, kind, down, up):
    rig = make_rig(kind, channel__snr=down, channel__uplink_snr=up)
    # The threads' timing gives each run other noise. So many frames keep its scatter to about 0.1 dB.
    _, result, _ = link(rig, run__frames=112, link__precoder="none", **rig.short_frames())
    assert (result.downlink.snr_db, result.uplink.snr_db) == pytest.approx((down, up), abs=0.5)
    assert all(board.silent for board in rig.boards.values())
