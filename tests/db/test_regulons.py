"""Invented links, in the layouts of the tools that write regulons."""

import gzip
import io

import pandas as pd
import pytest

import fasjem_bio as fb
from tests.support.server import Reply, serve

LINKS = [["FOS", "JUN", 1], ["JUN", "FOS", -1], ["JUN", "JUN", 1]]
MOTIFS = """,,Enrichment,Enrichment,Enrichment,Enrichment
,,AUC,Context,TargetGenes,RankAtMax
TF,MotifID,,,,
FOS,m1,0.1,"frozenset({'activating', 'top50'})","[('JUN', 1.5)]",7
JUN,m2,0.1,"frozenset({'top50', 'repressing'})","[('FOS', np.float64(2.0))]",7
JUN,m3,0.1,"frozenset({'activating'})","[('JUN', 1.0), ('JUN', 1.0)]",7
"""
OMNIPATH = """source\ttarget\tsource_genesymbol\ttarget_genesymbol\tis_directed\tis_stimulation\tis_inhibition
P1\tP2\tFOS\tJUN\tTrue\tTrue\tFalse
P2\tP1\tJUN\tFOS\t1\t0\t1
P2\tP2\tJUN\tJUN\t1\t1\t0
"""
FILES = {
    "decoupler.csv": ",source,target,weight,PMID\n0,FOS,JUN,1.0,1;2\n1,JUN,FOS,-1.0,3\n2,JUN,JUN,0.5,4\n",
    "from R.tsv": '"source"\t"target"\t"mor"\n"1"\t"FOS"\t"JUN"\t1\n"2"\t"JUN"\t"FOS"\t-1\n"3"\t"JUN"\t"JUN"\t1\n',
    "dorothea.csv": "\ufefftf;confidence;target;mor\r\nFOS;A;JUN;1\r\nJUN;B;FOS;-1\r\nJUN;C;JUN;1\r\n",
    "turned.csv": "gene,regulator,effect\nJUN,FOS,+\nFOS,JUN,-\nJUN,JUN,+\n",
    "trrust.tsv": "FOS\tJUN\tActivation\t1;2\nFOS\tJUN\tUnknown\t5\nJUN\tFOS\tRepression\t3\nJUN\tJUN\tActivation\t4\n",
    "adj.tsv": "TF\ttarget\timportance\tregulation\trho\nFOS\tJUN\t9\t1\t.2\nJUN\tFOS\t8\t-1\t-.1\nJUN\tJUN\t7\t1\t1\n",
    "reg.csv": MOTIFS,
    "regulons.gmt": "FOS(+)\ttf=FOS\tscore=2.1\tJUN\nJUN(-)\ttf=JUN\tscore=1\tFOS\nJUN(+)\ttf=JUN\tscore=3\tJUN\n",
    "regulons.json": '{"FOS(+)": ["JUN"], "JUN(-)": ["FOS"], "JUN(+)": ["JUN"]}',
    "omnipath.tsv": OMNIPATH,
}


def links(source):
    return fb.db.read_regulons(source).edges().to_numpy().tolist()


@pytest.mark.parametrize("name", FILES)
def test_files_keep_direction_and_sign(name, tmp_path):
    (tmp_path / name).write_bytes(FILES[name].encode())
    (tmp_path / f"{name}.gz").write_bytes(gzip.compress(FILES[name].encode()))
    assert links(tmp_path / name) == LINKS
    assert links(tmp_path / f"{name}.gz") == LINKS


def test_frames():
    motifs = pd.read_csv(io.StringIO(MOTIFS), header=[0, 1], index_col=[0, 1])
    motifs["Enrichment", "TargetGenes"] = [[("JUN", 1.5)], [("FOS", 2.0)], [("JUN", 1.0)]]
    trrust = pd.read_csv(io.StringIO(FILES["trrust.tsv"]), sep="\t", header=None)
    assert links(motifs) == links(trrust) == links(fb.db.read_regulons(trrust).edges()) == LINKS
    assert links(pd.DataFrame({"TF": "A", "target": "B", "mor": [1, -1]})) == [["A", "B", 0]]


def test_what_has_no_direction_is_refused(tmp_path):
    table = pd.DataFrame({"gene_a": ["FOS"], "gene_b": ["JUN"]})
    table.to_csv(tmp_path / "pairs.csv", index=False)
    for source in (table, tmp_path / "pairs.csv"):
        with pytest.raises(ValueError, match="Cannot tell the regulators from the targets"):
            fb.db.read_regulons(source)
    with pytest.raises(ValueError, match="has no direction"):
        fb.db.read_regulons(fb.db.read(table))
    (tmp_path / "cut.tsv").write_text("source\ttarget\nFOS\tJUN\nJUN")
    with pytest.raises(ValueError, match=r"line 3.*cut off"):
        fb.db.read_regulons(tmp_path / "cut.tsv")


def test_collectri_is_cached_and_a_refusal_is_not():
    path = "/interactions?datasets=collectri&organisms=10090&genesymbols=yes&loops=yes&license=academic"
    dimers = "COMPLEX:P1_P2\tP3\tFOS_JUN\tIL2\t1\t1\t0\nCOMPLEX:P4_P5\tP3\tNFKB1_RELA\tIL2\t1\t1\t1\n"
    with serve({path: (OMNIPATH + dimers).encode()}) as server:
        for fault in (b"Something is not entirely good:\n\n ==> Unknown argument: `x`\n", b"Error\tsorry\nno\tluck\n"):
            server.faults.append(Reply(fault))
            with pytest.raises(fb.db.DownloadError, match=r"Could not fetch CollecTRI.*read_regulons"):
                fb.db.collectri("mouse", mirror=server.url)
        first = fb.db.collectri("mouse", mirror=server.url)
    second = fb.db.collectri("mouse", mirror=server.url)
    assert links(first) == links(second) == [["AP1", "IL2", 1], *LINKS, ["NFKB", "IL2", 0]]
    assert (second.taxon, second.metadata) == (10090, first.metadata)
