import gzip
import hashlib
import logging
import os
import subprocess
import sys
import time
from contextlib import nullcontext
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from urllib3.util import retry

import fasjem_bio as fb
from fasjem_bio.db import cache, download
from tests.support import ROOT, formats
from tests.support.server import Reply, serve

CORUM = "/fastapi-corum/public/file/download_current_file?file_id=complete&file_format=txt"
OMNIPATH = "/interactions?datasets=omnipath&organisms=9606&genesymbols=yes&license=academic"
ORGANISMS = formats.zipped(
    {f"BIOGRID-ORGANISM-{name}-4.4.1.tab3.txt": formats.biogrid() for name in ("Homo_sapiens", "Mus_musculus")}
)
FILES = {
    **{
        f"/download/{kind}.v12.0/9606.{kind}.v12.0.txt.gz": gzip.compress(text.encode())
        for kind, text in {
            "protein.links.detailed": formats.STRING_LINKS,
            "protein.physical.links": "protein1 protein2 combined_score\n9606.ENSP0 9606.ENSP3 900\n",
            "protein.info": formats.STRING_INFO,
        }.items()
    },
    "/Download/BioGRID/Latest-Release/BIOGRID-ORGANISM-LATEST.tab3.zip": ORGANISMS,
    "/Download/BioGRID/Release-Archive/BIOGRID-4.4.1/BIOGRID-ORGANISM-4.4.1.tab3.zip": ORGANISMS,
    "/pub/databases/intact/current/psimitab/species/human.zip": formats.zipped(
        {"human_negative.txt": "x", "human.txt": formats.mitab()}
    ),
    OMNIPATH: formats.OMNIPATH.encode(),
    f"{OMNIPATH}&directed=no": (formats.OMNIPATH_HEADER + "P5\tP6\tTBP\tTAF1\tFalse\n").encode(),
    CORUM: formats.CORUM_NEW.encode(),
    "/public-download-files/hgnc/tsv/tsv/hgnc_complete_set.txt": formats.HGNC.encode(),
}
CLIENTS = ["string", "biogrid", "intact", "omnipath", "corum"]


@pytest.fixture
def server():
    with serve(FILES) as server:
        yield server


@pytest.fixture(autouse=True)
def waits(monkeypatch):
    waits = []
    monkeypatch.setattr(retry, "time", SimpleNamespace(sleep=waits.append, time=time.time))
    return waits


def cached_files():
    return list(Path(os.environ["FASJEM_BIO_CACHE"]).iterdir())


@pytest.mark.parametrize(
    ("client", "options", "genes"),
    [
        ("string", {}, "FOS JUN NA TBP"),
        ("string", {"min_score": 700}, "NA TBP"),
        ("string", {"physical": True}, "JUN TBP"),
        ("biogrid", {}, "FOS JUN TAF1 TBP"),
        ("biogrid", {"species": "mouse", "release": "4.4.1"}, "Fos Jun"),
        ("biogrid", {"physical": True}, "FOS JUN"),
        ("intact", {"min_score": 0.5, "physical": True}, "FOS JUN"),
        ("omnipath", {}, "FOS IL2 JUN ODD_NAME TAF1 TBP"),
        ("corum", {"species": 10090}, "Fos Jun"),
    ],
)
def test_a_second_call_works_offline(client, options, genes):
    with serve(FILES) as server:
        first = getattr(fb.db, client)(mirror=server.url, **options)
    second = getattr(fb.db, client)(mirror=server.url, **options)
    assert first.genes.tolist() == genes.split()
    assert second.edges().equals(first.edges())
    assert (second.metadata, second.dropped, second.taxon) == (first.metadata, first.dropped, first.taxon)
    assert {"source", "release", "date", "licence", "citation"} <= set(second.metadata)


def test_what_the_cache_keeps_apart(server):
    assert fb.db.biogrid(mirror=server.url).metadata["release"] == "4.4.1"
    assert len(fb.db.biogrid(mirror=server.url, physical=True)) == 1
    assert [len(fb.db.string(mirror=server.url, min_score=score)) for score in (700, 0)] == [1, 3]
    assert len(server.requests) == 4
    assert len(fb.db.string(mirror=server.url, min_score=700, coexpression=True)) == 3


def test_retries_honour_retry_after(server, waits):
    later = format_datetime(datetime.now(UTC) + timedelta(seconds=50), usegmt=True)
    server.faults += [
        Reply(status=500),
        Reply(status=429, headers={"Retry-After": 7}),
        Reply(status=503, headers={"Retry-After": later}),
    ]
    assert len(fb.db.corum(mirror=server.url)) == 3
    assert waits == [7, pytest.approx(40, abs=10)], "the first retry is at once"


def test_a_stall_and_a_cut_are_retried(server, monkeypatch):
    monkeypatch.setattr(download, "TIMEOUT", (5, 0.5))
    server.faults += [Reply(delay=1), Reply(FILES[CORUM], cut_at=90)]
    assert len(fb.db.corum(mirror=server.url)) == 3
    assert len(server.requests) == 3


@pytest.mark.parametrize("client", [*CLIENTS, "hgnc"])
@pytest.mark.parametrize(
    "fault",
    [
        Reply(b"<html><body>Try again</body></html>"),
        Reply(b"Something is not entirely good:\n\n ==> Unknown argument: `x`\n"),
        Reply(b"Error\tErrorMessage\nnot found\tsorry\n"),
        Reply(b""),
        Reply(formats.OMNIPATH_HEADER.encode()),
        Reply(ORGANISMS[:200]),
        Reply(ORGANISMS, cut_at=100),
        Reply(status=404),
        Reply(status=500),
        Reply(status=429, headers={"Retry-After": 86_400}),
    ],
    ids=["html", "error text", "error table", "empty", "header only", "half a zip", "cut", "404", "500", "long wait"],
)
def test_a_failure_is_an_error_and_is_not_cached(server, client, fault, waits):
    server.faults += [fault] * 8
    with pytest.raises(fb.db.DownloadError, match=r"download http://127.* yourself and call fb\.db\."):
        getattr(fb.db, client)(mirror=server.url)
    assert not cached_files()
    assert sum(waits) <= 3 * download.LONGEST_WAIT


def test_offline_with_an_empty_cache_and_no_secret_shown(caplog):
    with serve({}) as server:
        mirror = server.url.replace("//", "//me:hunter2@")
    with caplog.at_level(logging.INFO), pytest.raises(fb.db.DownloadError) as caught:
        fb.db.string(mirror=mirror)
    assert all(part in str(caught.value) for part in ("no connection", "9606.protein.info.v12.0.txt.gz", "info="))
    assert "Retrying" in caplog.text
    assert "hunter2" not in f"{caught.value}{caplog.text}"
    assert "hunter2" not in download.without_secrets("http://127.0.0.1/x?accesskey=hunter2")


def test_a_failed_refresh_keeps_the_cache_and_damage_is_repaired(server):
    fb.db.corum(mirror=server.url)
    server.faults.append(Reply(status=404))
    with pytest.raises(fb.db.DownloadError):
        fb.db.corum(mirror=server.url, refresh=True)
    (path,) = cached_files()
    assert len(cache.load(path)) == 3
    path.write_bytes(path.read_bytes()[:100])
    with pytest.warns(fb.FasjemWarning, match="damaged"):
        assert len(fb.db.corum(mirror=server.url)) == 3


def test_two_processes_fill_the_cache_at_once(server):
    server.faults += [Reply(FILES[CORUM], delay=2)] * 2
    code = f"import fasjem_bio as fb; print(len(fb.db.corum(mirror={server.url!r}, refresh=True)))"
    processes = [subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True) for _ in range(2)]
    assert [each.communicate()[0].strip() for each in processes] == ["3", "3"]
    assert [len(cache.load(path)) for path in cached_files()] == [3]


def test_hgnc_keeps_only_unique_names(server):
    for _ in ("fetched", "cached"):
        names = fb.db.hgnc(mirror=server.url).approved
        assert [names.get(name) for name in ("SEPT2", "DIFF6", "FOS", "BOTH", "3725")] == [
            "SEPTIN2",
            "SEPTIN2",
            "FOS",
            None,
            "JUN",
        ]


def test_bad_settings_send_nothing(server):
    for options, message in (({"species": "humna"}, "Did you mean 'human'"), ({"release": "../x"}, "release")):
        with pytest.raises(ValueError, match=message):
            fb.db.string(mirror=server.url, **options)
    assert not server.requests


def test_cache_format_version_1_opens():
    reference = cache.load(ROOT / "tests/stored/invented.v1.npz")
    assert reference.edges().to_numpy().tolist() == [["FOS", "JUN", 0.5]]


@pytest.mark.live
@pytest.mark.skipif(os.environ.get("FASJEM_BIO_LIVE") != "1", reason="contacts a real database; set FASJEM_BIO_LIVE=1")
@pytest.mark.parametrize("client", CLIENTS)
def test_live(client):
    edges = getattr(fb.db, client)().edges()
    assert len(edges) > 10_000
    assert ((edges["source"] == "FOS") & (edges["target"] == "JUN")).any()


class TestResuming:
    BODY = np.random.default_rng(0).bytes(3 << 20)
    CUT = 2 << 20

    def fetch(self, server, folder):
        identity = download.download(f"{server.url}/big.zip", folder / "big.zip")
        return (folder / "big.zip").read_bytes(), identity

    def rest(self, body, tag):
        headers = {"ETag": tag, "Content-Range": f"bytes {self.CUT}-{len(body) - 1}/{len(body)}"}
        return Reply(body[self.CUT :], 206, headers)

    def test_it_goes_on_where_it_broke_off(self, server, tmp_path):
        server.faults.append(Reply(self.BODY, headers={"ETag": '"1"'}, cut_at=self.CUT))
        server.faults.append(self.rest(self.BODY, '"1"'))
        assert self.fetch(server, tmp_path) == (self.BODY, {"sha256": hashlib.sha256(self.BODY).hexdigest()})
        assert server.ranges[-1] == f"bytes={self.CUT}-"

    @pytest.mark.parametrize("heeds_the_condition", [False, True])
    def test_two_versions_are_never_joined(self, server, tmp_path, heeds_the_condition):
        new = self.BODY[::-1]
        server.faults.append(Reply(self.BODY, headers={"ETag": '"1"'}, cut_at=self.CUT))
        server.faults += [self.rest(new, '"2"')] * (not heeds_the_condition) + [Reply(new, headers={"ETag": '"2"'})]
        assert self.fetch(server, tmp_path)[0] == new

    def test_without_a_validator_it_starts_again(self, server, tmp_path, capsys):
        server.faults += [Reply(self.BODY * 4, cut_at=self.CUT), Reply(self.BODY)]
        assert (self.fetch(server, tmp_path)[0], server.ranges) == (self.BODY, [None, None])
        assert "big.zip:" in capsys.readouterr().err, "a large download shows its progress"


def test_a_current_release_is_recorded_by_what_identifies_it(server):
    server.faults.append(Reply(FILES[CORUM], headers={"Last-Modified": "Tue, 01 Sep 2026 10:00:00 GMT"}))
    release = fb.db.corum(mirror=server.url).metadata["release"]
    assert release == f"2026-09-01 (SHA-256 {hashlib.sha256(FILES[CORUM]).hexdigest()[:12]})"
    assert "SHA-256" in fb.db.intact(mirror=server.url).metadata["release"]


def test_omnipaths_reason_is_passed_on(server):
    server.faults += [Reply(b"Something is not entirely good:\n\n ==> Unknown argument: `x`\n")] * 2
    with pytest.raises(fb.db.DownloadError, match="refused the query: Unknown argument: `x`"):
        fb.db.omnipath(mirror=server.url)


def test_corums_certificate_is_explained_and_never_waived(server, monkeypatch):
    def refuse(adapter, request, **options):
        assert options["verify"]
        raise download.requests.exceptions.SSLError("CERTIFICATE_VERIFY_FAILED")

    monkeypatch.setattr(download.HTTPAdapter, "send", refuse)
    with pytest.raises(fb.db.DownloadError, match=r"intermediate certificate.*use a browser.*fb\.db\.read\(file"):
        fb.db.corum(mirror=server.url)


@pytest.mark.parametrize(
    ("client", "options", "was_wrong"),
    [
        ("string", {"release": "11.5"}, True),
        ("intact", {"physical": True}, True),
        ("string", {"release": "12.5"}, False),
    ],
)
def test_what_earlier_rules_misread_is_fetched_again_or_served_with_a_warning(server, client, options, was_wrong):
    server.files |= {path.replace("12.0", options.get("release", "")): body for path, body in FILES.items()}
    fetch = partial(getattr(fb.db, client), mirror=server.url, **options)
    fetch()
    (path,) = cached_files()
    old = cache.load(path)
    del old.metadata["rules"]
    cache.save(old, path)
    server.faults.append(Reply(status=404))
    with pytest.warns(fb.FasjemWarning, match="known to be wrong") if was_wrong else nullcontext():
        assert ("known_fault" in fetch().metadata) == was_wrong
    assert ("rules" in fetch().metadata) == was_wrong
