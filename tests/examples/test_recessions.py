"""Test examples/regimes/recessions.py."""

import runpy

from tests.oracles import ROOT


def test_recession_quarters_include_deep_recessions_and_exclude_long_expansions(tmp_path):
    quarters = runpy.run_path(str(ROOT / "examples/regimes/recessions.py"))["main"](tmp_path / "regimes.png")
    # Each of these quarters is in an NBER-dated recession.
    assert {"1974-10-01", "1980-04-01", "1982-01-01", "2008-10-01"} <= set(quarters)
    assert not [quarter for quarter in quarters if "1962" < quarter < "1969" or "1992" < quarter < "2000"]
    assert (tmp_path / "regimes.png").stat().st_size
