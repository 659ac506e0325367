import gzip
import io
import subprocess
import sys
import tarfile

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fasjem_bio as fb
from fasjem_bio.io import archives
from fasjem_bio.io.archives import FileFormatError
from tests.support import formats, pairs, real_file, tolerates
from tests.support.saving import WAYS

CHANNELS = ["coexpression", "experimental", "cooccurence", "textmining"]
AP1 = ["JUN FOS", "JUN ATF3", "FOS ATF3"]
NATIVE = {
    "tab3": (formats.biogrid(3), ["JUN FOS", "TBP TAF1"]),
    "tab2": (formats.biogrid(2), ["JUN FOS", "TBP TAF1"]),
    "mitab25": (formats.mitab(15, header=False), ["JUN FOS", "A|B(1) FOS", "TBP TAF1", "JUN TBP"]),
    **{f"mitab{width}": (formats.mitab(width), ["JUN FOS", "A|B(1) FOS", "TBP TAF1"]) for width in (36, 42, 46)},
    "hprd": (formats.HPRD, ["JUN FOS"]),
    "corum3": (formats.CORUM_OLD, AP1),
    "corum5": (formats.CORUM_NEW, AP1),
    "omnipath": (formats.OMNIPATH, ["JUN IL2", "FOS IL2", "ODD_NAME IL2"]),
    "omnipath complexes": ("name\tcomponents\tcomponents_genesymbols\n\tP1_P2_P3\tATF3_FOS_JUN\n", AP1),
    "string export": (formats.STRING_EXPORT, ["JUN FOS"]),
    "extended sif": (formats.EXTENDED_SIF, ["JUN FOS"]),
    "hippie": (formats.HIPPIE, ["3725 2353", "1 2"]),
    "enzymes": (formats.ENZYMES, ["MAPK8 JUN"]),
    "x.sif": ("JUN binds FOS ATF3\nLONELY\nFOS pp ATF3\n", AP1),
    "sif": ("JUN\tpp\tFOS\tATF3\nFOS\tpd\tATF3\n", AP1),
    "x.gmt": ("AP1\t\tJUN\tFOS\tATF3\t\t\nONE\tTBP\tJUN\n", AP1),
    "string": (formats.STRING_LINKS, [f"9606.ENSP{a} 9606.ENSP{b}" for a, b in ("01", "12", "23", "29")]),
}


def as_pairs(texts):
    return {frozenset(text.split()) for text in texts}


@pytest.fixture
def read(tmp_path):
    def read(content, name="file", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return fb.db.read(tmp_path / name, **options)

    return read


@pytest.mark.parametrize("packing", ["plain", "gzip", "zip", "windows", "title"])
@pytest.mark.parametrize("name", NATIVE)
@tolerates("Without info=")
def test_native_formats(read, name, packing):
    text, expected = NATIVE[name]
    content = {
        "plain": text,
        "gzip": gzip.compress(text.encode()),
        "zip": formats.zipped({f"folder/{name}": text, "README.txt": "hello"}),
        "windows": (text + "\n\n").replace("\n", "\r\n").encode("utf-16"),
        "title": "Interactions\n\n" + text,
    }[packing]
    reference = read(content, name)
    assert pairs(reference.edges()) == as_pairs(expected)
    assert len(reference) == len(expected)


def test_what_is_dropped_is_counted(read):
    assert read(formats.biogrid()).dropped == {"of other species": 2, "self-pairs": 1, "repeats": 1}
    assert read(formats.mitab()).dropped == {"negative": 1, "without a gene name": 1, "of other species": 1}


def test_filters(read):
    assert pairs(read(formats.biogrid(), physical=True).edges()) == as_pairs(["JUN FOS"])
    assert pairs(read(formats.mitab(), physical=True, min_score=0.6).edges()) == as_pairs(["JUN FOS"])
    for content in (formats.biogrid(), formats.mitab(), formats.CORUM_NEW):
        for species in ("Mus musculus", "mouse", 10090, "10090"):
            assert read(content, species=species).genes.tolist() == ["Fos", "Jun"]
    with pytest.raises(ValueError, match=r"no usable gene pair.*other species"):
        read(formats.biogrid(), species="rat")


@pytest.mark.parametrize(
    "info",
    [
        formats.STRING_INFO,
        "#string_protein_id\talias\tsource\n9606.ENSP0\t3725\tEntrez\n"
        + "".join(
            f"9606.ENSP{n}\tENSG{n}\tEnsembl_gene\n9606.ENSP{n}\t{gene}\tEnsembl_HGNC_symbol\n"
            for n, gene in enumerate(["JUN", "FOS", "NA", "TBP"])
        ),
    ],
    ids=["info", "aliases"],
)
def test_string_leaves_out_coexpression(read, tmp_path, info):
    (tmp_path / "info").write_text(info)
    options = {"info": tmp_path / "info"}
    reference = read(formats.STRING_LINKS, **options)
    assert reference.edges().to_numpy().tolist() == [["FOS", "JUN", 416], ["FOS", "NA", 41], ["NA", "TBP", 800]]
    assert reference.dropped == {"without a gene name": 1, "repeats": 1}
    assert read(formats.STRING_LINKS, min_score=700, **options).genes.tolist() == ["NA", "TBP"]
    assert len(read(formats.STRING_LINKS, min_score=700, coexpression=True, **options)) == 3
    with pytest.raises(ValueError, match="on that scale"):
        read(formats.STRING_LINKS, min_score=0.7, **options)


@tolerates("Without info=")
def test_strings_file_through_a_spreadsheet(read):
    text = formats.STRING_LINKS.replace(" ", ";").replace("\n", "\r\n" + ";" * 9 + "\r\n")
    assert read(text).edges().equals(read(formats.STRING_LINKS).edges())


@tolerates("Without info=")
def test_strings_full_file_and_small_blocks(read, monkeypatch):
    monkeypatch.setattr(archives, "_BLOCK", 7)
    header = (
        "protein1 protein2 homology coexpression coexpression_transferred experiments "
        "experiments_transferred combined_score"
    )
    assert read(f"{header}\n9606.A 9606.B 900 600 600 300 200 950\n").scores.tolist() == [416]
    with pytest.warns(fb.FasjemWarning, match="include co-expression"):
        read("protein1 protein2 combined_score\n9606.A 9606.B 900\n")


TABLE = [["JUN", "FOS", "0.9"], ["NA", "Gé", "0.5"], ["FOS", "JUN", "0.95"], ["TBP", "TBP", "1.0"]]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    "header", [[], [["gene_a", "gene_b", "score"]], [["Left", "Right", "confidence"]]], ids=["none", "usual", "odd"]
)
@tolerates(".*is not UTF-8")
def test_plain_tables_however_they_were_saved(read, way, header):
    assert read(WAYS[way]([*header, *TABLE])).edges().to_numpy().tolist() == [["FOS", "JUN", 0.95], ["Gé", "NA", 0.5]]


@pytest.mark.parametrize(
    "content",
    [
        '"from" "to"\n"1" "JUN" "FOS"\n"2" "NA" "TBP"\n',
        ",x,y\n0,JUN,FOS\n1,NA,TBP\n",
        "id,kind,Target,Source\n1,binds,JUN,FOS\n2,binds,NA,TBP\n",
        "# made by hand\n#gene1\tgene2\nJUN\tFOS\nNA\tTBP\n",
        "My pairs, 2024\nsource,target\nJUN,FOS\nNA,TBP\n",
        "JUN,FOS\nNA,TBP\n",
    ],
)
def test_other_layouts(read, content):
    assert pairs(read(content).edges()) == as_pairs(["JUN FOS", "NA TBP"])


def test_genes_that_look_like_a_header_and_explicit_columns(read):
    assert len(read("GENEA\tGENEB\nGENEC\tGENED\n")) == 2
    assert read("X,Y,Z\nJUN,FOS,TBP\n", columns=["X", "Z"]).genes.tolist() == ["JUN", "TBP"]
    assert read("X,Y\nJUN,FOS\n", header=True).genes.tolist() == ["FOS", "JUN"]


def test_guesses_and_unreadable_scores_are_said(read):
    with pytest.warns(fb.FasjemWarning, match="taken as a header"):
        assert len(read("left,right\nJUN,FOS\n")) == 1
    with pytest.warns(fb.FasjemWarning, match="not numbers"):
        assert len(read("from,to,score\nJUN,FOS,#DIV/0!\n")) == 1


def test_an_assumed_code_page_is_said(read):
    content = "JUN,Gč\n".encode("cp1250")
    with pytest.warns(fb.FasjemWarning, match="Windows-1252"):
        read(content)
    assert read(content, encoding="cp1250").genes.tolist() == ["Gč", "JUN"]


def test_frames_and_graphs():
    frame = pd.DataFrame({"n": [1, 2, 3], "x": ["JUN", " NA", None], "y": ["FOS", "TBP", "TBP"]})
    assert pairs(fb.db.read(frame).edges()) == as_pairs(["JUN FOS", "NA TBP"])
    assert fb.db.read(pd.DataFrame({"source": [3725, None], "target": [2353, 1]})).genes.tolist() == ["2353", "3725"]
    assert len(fb.db.read(nx.MultiDiGraph([("A", "B"), ("B", "A"), ("A", "A")]))) == 1


def test_hprds_archive(read):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        for name in ("FLAT/OTHER.txt", "FLAT/BINARY_PROTEIN_PROTEIN_INTERACTIONS.txt"):
            member = tarfile.TarInfo(name)
            member.size = len(formats.HPRD)
            archive.addfile(member, io.BytesIO(formats.HPRD.encode()))
    assert read(buffer.getvalue()).genes.tolist() == ["FOS", "JUN"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"<!DOCTYPE html><p>a, b</p>", "HTML page"),
        (b"\x89HDF\r\n\x1a\n\0\0\0", "binary"),
        (gzip.compress(b"A\tB\n" * 999)[:-9], "cut off"),
        (formats.zipped({"a.txt": "A\tB"})[:-9], "cut off"),
        (formats.zipped({"a.txt": "A\tB", "b.txt": "A\tB"}), "which file"),
        (formats.zipped({"[Content_Types].xml": ""}), "spreadsheet"),
        (formats.biogrid()[:-30], "line 7.*cut off"),
        (formats.mitab()[:-90], "cut off"),
        (formats.STRING_LINKS[:-12], "cut off"),
        ("JUN\nFOS\n", "two gene names"),
        ("gene,s1,s2\nJUN,1.5,2.5\nFOS,0.5,1.0\n", "no two columns"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
@tolerates("Without info=")
def test_damaged_and_wrong_files(read, content, message):
    with pytest.raises(FileFormatError, match=message):
        read(content)


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory through Linux's limits")
def test_limits_refuse_quickly_under_a_cap(tmp_path):
    def members(count):
        return "\t".join(f"G{i}" for i in range(count))

    files = {
        "line.txt": (b"A\t" + b"B" * 20_000_000, "length limit"),
        "bomb.gz": (gzip.compress((b"A" * 500 + b"\tB\n") * 20_000) * 2000, "unpacks past"),
        "big.gmt": (f"set\t\t{members(100_000)}".encode(), "size limit"),
        "many.gmt": (f"set\t\t{members(3000)}\n".encode() * 500, "expand past"),
    }
    for name, (content, _) in files.items():
        (tmp_path / name).write_bytes(content)
    code = """
import resource, sys, psutil
from fasjem_bio.db import read
resource.setrlimit(resource.RLIMIT_AS, [psutil.Process().memory_info().vms + 10**9] * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
for name in sys.argv[1:]:
    try:
        read(name)
    except ValueError as error:
        print(error)
"""
    done = subprocess.run(
        [sys.executable, "-c", code, *files], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    for line, (_, message) in zip(done.stdout.splitlines(), files.values(), strict=True):
        assert message in line
    assert {path.name for path in tmp_path.iterdir()} == set(files)


genes = st.from_regex(r"[A-Z]{2}[0-9]{2}(-[0-9])?", fullmatch=True)


@given(
    st.lists(st.tuples(genes, genes).filter(lambda pair: pair[0] != pair[1]), min_size=1, max_size=12),
    st.sampled_from(list(WAYS)),
)
def test_any_pairs_survive(tmp_path_factory, rows, way):
    path = tmp_path_factory.mktemp("t") / "file"
    path.write_bytes(WAYS[way]([["source", "target"], *rows]))
    assert pairs(fb.db.read(path).edges()) == set(map(frozenset, rows))


@pytest.mark.parametrize("name", NATIVE)
@settings(max_examples=25)
@given(
    st.integers(0, 600),
    st.integers(0, 9),
    st.sampled_from([b"", b"\t", b"\n", b'"', b" ", b"\xff", b"#", b"1e999", b"\0"]),
)
@tolerates(
    ".* is not UTF-8", ".* mixes species", "Some scores are not", "The first row", ".* only combined", "Without info="
)
def test_damage_gives_a_reference_or_a_clear_error(tmp_path_factory, name, at, length, inserted):
    content, path = NATIVE[name][0].encode(), tmp_path_factory.mktemp("t") / name
    at %= len(content)
    path.write_bytes(content[:at] + inserted + content[at + length :])
    try:
        edges = fb.db.read(path).edges()
    except FileFormatError:
        return
    assert (edges["source"] < edges["target"]).all()
    assert len(pairs(edges)) == len(edges)


def test_real_biogrid_excerpt_against_pandas():
    path = real_file("formats/biogrid.tab3.txt")
    table = pd.read_csv(path, sep="\t").query("`Organism ID Interactor A` == `Organism ID Interactor B` == 9606")
    expected = {frozenset(pair) for pair in table.filter(like="Official Symbol").to_numpy() if pair[0] != pair[1]}
    assert pairs(fb.db.read(path, species="human").edges()) == expected


@pytest.mark.parametrize(
    ("name", "pair"),
    [
        ("intact.mitab27.txt", "AMPH SYNJ1"),
        ("omnipath_interactions.tsv", "CALM1 TRPC1"),
        ("msigdb_h.all.v7.0.symbols.gmt", "JUNB ATF3"),
    ],
)
def test_real_excerpts(name, pair):
    assert frozenset(pair.split()) in pairs(fb.db.read(real_file(f"formats/{name}")).edges())


@tolerates("Without info=")
def test_recombined_scores_match_strings_own():
    path = real_file("formats/string_9606.protein.links.detailed.v12.0.txt")
    published = pd.read_csv(path, sep=" ").query("coexpression == 0")
    both = fb.db.read(path).edges().merge(published, left_on=["source", "target"], right_on=["protein1", "protein2"])
    assert len(both) > 100
    assert (both["score"] - both["combined_score"]).abs().max() <= 3


def one_mitab_row(other_ids="-", aliases="-", kind="MI:0915"):
    both = [other_ids, "entrez gene/locuslink:TBP", aliases, "-"]
    return "\t".join(["db:1", "db:2", *both, *"---", "taxid:9606", "taxid:9606", f'psi-mi:"{kind}"', *"---"]) + "\n"


@pytest.mark.parametrize(
    ("other_ids", "aliases", "name"),
    [
        ("biogrid:1|entrez gene/locuslink:Su(H)|entrez gene/locuslink:CG1", "-", "Su(H)"),
        ("-", "uniprotkb:l(2)gl(gene name)", "l(2)gl"),
        ("ensembl:ENSG1", "uniprotkb:P1|hgnc:JUN(display_short)", "JUN"),
        ("-", "mgi:Jun(display_short)", "Jun"),
    ],
)
def test_mitab_dialects(read, other_ids, aliases, name):
    assert set(read(one_mitab_row(other_ids, aliases)).genes) == {name, "TBP"}


def test_physical_leaves_out_every_genetic_type(read):
    terms = [f"MI:{number}" for number in (*range(2368, 2379), 2383, 2283)]
    rows = "".join(one_mitab_row(f"entrez gene/locuslink:G{term[3:]}", kind=term) for term in terms)
    assert read(rows, physical=True).genes.tolist() == ["G2283", "TBP"]


@pytest.mark.parametrize("discounts", [False, True], ids=["release 12", "release 11"])
@pytest.mark.parametrize("shows_homology", [False, True])
@tolerates("Without info=")
def test_string_scores_follow_the_rule_of_their_release(read, discounts, shows_homology):
    table = pd.DataFrame(np.random.default_rng(0).integers(0, 800, (300, 5)), columns=[*CHANNELS, "homology"])

    def combined(channels):
        doubt = 1
        for name in channels:
            own = (table[name].clip(lower=41) - 41) / 959
            doubt *= 1 - own * (1 - table["homology"] / 1000 if discounts and name in CHANNELS[2:] else 1)
        return (1000 - 959 * doubt).astype(int)

    links = table.assign(combined_score=combined(CHANNELS)).drop(columns=[] if shows_homology else "homology")
    links.insert(0, "protein2", [f"9606.B{row:03}" for row in table.index])
    links.insert(0, "protein1", "9606.A")
    scores = read(links.to_csv(sep=" ", index=False)).scores
    assert (scores <= links["combined_score"]).all()
    np.testing.assert_allclose(scores, combined(CHANNELS[1:]), atol=5 if shows_homology or not discounts else 25)


def test_strings_exports_keep_their_scale(read):
    assert read(formats.STRING_EXPORT).scores.tolist() == [0.416]
    assert read(formats.STRING_EXPORT, coexpression=True).scores.tolist() == [0.756]
    api = "preferredName_A\tpreferredName_B\tscore\tascore\tescore\ttscore\nJUN\tFOS\t0.756\t0.6\t0.3\t0.2"
    assert read(api).edges().to_numpy().tolist() == [["FOS", "JUN", 0.416]]


def test_strings_old_aliases(read, tmp_path):
    rows = [f"9606.ENSP{n}\ta protein\tUniProt_DE\n9606.ENSP{n}\tG{n}\tKEGG_NAME Ensembl_HGNC\n" for n in range(4)]
    (tmp_path / "aliases").write_text("## string_protein_id ## alias ## source ##\n" + "".join(rows))
    assert read(formats.STRING_LINKS, info=tmp_path / "aliases").genes.tolist() == ["G0", "G1", "G2", "G3"]


@pytest.mark.parametrize(
    ("first", "rest", "is_header"),
    [
        *((header, "JUN,FOS", True) for header in ("Gene,Partner", "TF,Gene", "KINASE,SUBSTRATE", "Hunter,Quarry")),
        ("Gene,Partner", "Jun,Fos", True),
        *((pair, "JUN,FOS", False) for pair in ("TF,TFRC", "C9orf72,SMCR8")),
        ("Myc,Max", "Jun,Fos", False),
    ],
)
@tolerates("The first row")
def test_a_header_of_ordinary_words(read, first, rest, is_header):
    assert len(read(f"{first}\n{rest}\n")) == 2 - is_header
