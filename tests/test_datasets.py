import functools
import hashlib
import http.server
import threading

import pandas as pd
import pooch
import pytest

from sdejax import datasets

MADE_UP = b"""Year,Date,Water,Nitrogen,Block,No.aphids/leaf
2,4,1,3,2,0.51
2,3,1,3,2,0.2
1,3,1,3,2,9
2,2,1,3,2,9
"""


def test_download_from_a_local_server_then_the_cache_then_offline(tmp_path, monkeypatch):
    (tmp_path / "cotton_data.csv").write_bytes(MADE_UP)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(
            datasets, "_APHID_URL", f"http://127.0.0.1:{server.server_port}/cotton_data.csv"
        )
        monkeypatch.setattr(pooch, "os_cache", lambda _: tmp_path / "cache")
        with pytest.raises(ValueError, match="SHA-256"):
            datasets.aphids(tmp_path)
        with pytest.raises(OSError, match="pass its folder"):
            datasets.aphids()
        monkeypatch.setattr(datasets, "_APHID_HASH", hashlib.sha256(MADE_UP).hexdigest())
        fetched = datasets.aphids()
        server.shutdown()
    assert fetched.to_numpy().tolist() == [
        [2, "low", "blanket", 2, 0, 12],
        [2, "low", "blanket", 2, 1.14, 31],
    ]
    pd.testing.assert_frame_equal(datasets.aphids(), fetched)
    monkeypatch.setattr(pooch, "os_cache", lambda _: tmp_path / "empty")
    with pytest.raises(OSError, match="Could not fetch.*pass its folder"):
        datasets.aphids()


def test_the_published_file_tidies_to_the_known_table(outside):
    tidied = datasets.aphids(outside("cotton_data.csv").parent)
    pd.testing.assert_frame_equal(tidied, pd.read_csv(outside("aphids.csv")), check_dtype=False)
