"""Invented records in the layouts of the databases' files."""

import io
import zipfile

STRING_INFO = "#string_protein_id\tpreferred_name\tprotein_size\tannotation\n" + "".join(
    f'9606.ENSP{number}\t{name}\t100\tA 5" protein\n' for number, name in enumerate(["JUN", "FOS", "NA", "TBP"])
)
STRING_LINKS = """\
protein1 protein2 neighborhood fusion cooccurence coexpression experimental database textmining combined_score
9606.ENSP0 9606.ENSP1 0 0 0 600 300 0 200 756
9606.ENSP1 9606.ENSP0 0 0 0 600 300 0 200 756
9606.ENSP1 9606.ENSP2 0 0 0 900 0 0 0 900
9606.ENSP2 9606.ENSP3 0 0 0 0 0 800 0 800
9606.ENSP2 9606.ENSP9 0 0 0 0 0 800 0 800
"""
HPRD = "".join(
    f"{a}\t00001\tNP_1.1\t{b}\t00002\tNP_2.1\tin vivo;yeast 2-hybrid\t11,22\n"
    for a, b in [("JUN", "FOS"), ("JUN", "JUN"), ("-", "TBP")]
)
CORUM_OLD = (
    "ComplexID\tOrganism\tComplexName\tsubunits(Gene "
    "name)\n1\tHuman\tAP-1\tJUN;FOS;;ATF3\n2\tMouse\tAP-1\tJun;Fos;None\n"
)
CORUM_NEW = (
    "complex_id\tcomplex_name\torganism\tcomment_complex\tsubunits_gene_name\n"
    '1\tAP-1\tHuman\t"two\nlines"\tJUN;FOS;ATF3\n2\tAP-1\tMouse\t\tJun;Fos\n'
)
OMNIPATH_HEADER = "source\ttarget\tsource_genesymbol\ttarget_genesymbol\tis_directed\n"
OMNIPATH = OMNIPATH_HEADER + "COMPLEX:P1_P2\tP3\tJUN_FOS\tIL2\tTrue\nP4\tP3\tODD_NAME\tIL2\t1"
HGNC = """\
hgnc_id\tsymbol\tstatus\talias_symbol\tprev_symbol\tentrez_id\tensembl_gene_id
HGNC:1\tSEPTIN2\tApproved\t"DIFF6|BOTH"\tSEPT2\t4735\tENSG00000000001
HGNC:2\tJUN\tApproved\t"AP1|BOTH|FOS"\t\t3725\tENSG00000000002
HGNC:3\tFOS\tApproved\tSEPT2\t\t2353\tENSG00000000003
HGNC:4\tNKX2-1\tApproved\t\t\t7080\tENSG00000000004
"""


def biogrid(version=3):
    organism = "Organism ID Interactor" if version == 3 else "Organism Interactor"
    header = ["#BioGRID Interaction ID", "Official Symbol Interactor A", "Official Symbol Interactor B"]
    header += ["Experimental System Type", f"{organism} A", f"{organism} B", "Qualifications"]
    rows = [
        "JUN FOS physical 9606 9606",
        "FOS JUN physical 9606 9606",
        "TBP TBP physical 9606 9606",
        "TBP TAF1 genetic 9606 9606",
        "JUN tat physical 9606 11676",
        "Jun Fos physical 10090 10090",
    ]
    return "\n".join(["\t".join(header), *("\t".join(["1", *row.split(), '"an open quote']) for row in rows)]) + "\n"


def mitab(width=42, header=True):
    def row(a, b, taxon=9606, kind="MI:0407", negative="false", score=0.6):
        def aliases(gene):
            return (
                f"psi-mi:x_human(display_long)|uniprotkb:OLD(gene name synonym)|uniprotkb:{gene}(gene name)"
                if gene
                else "-"
            )

        taxa = [f"taxid:{taxon}(a)|taxid:{taxon}(b)"] * 2
        fields = [
            "uniprotkb:P1",
            "chebi:1",
            "-",
            "-",
            aliases(a),
            aliases(b),
            "-",
            "-",
            "-",
            *taxa,
            f'psi-mi:"{kind}"(x)',
        ]
        fields += ["-", "-", f"author-score:high|intact-miscore:{score}", *["-"] * 20, negative, *["-"] * 10]
        return "\t".join(fields[:width])

    rows = [row("JUN", "FOS"), row('"A|B(1)"', "FOS", score=0.3), row("TBP", "TAF1", kind="MI:0403"), row("JUN", "")]
    rows += [row("Jun", "Fos", taxon=10090), row("JUN", "TBP", negative="true")]
    return "\n".join(["#ID(s) interactor A" + "\tcolumn" * (width - 1)] * header + rows) + "\n"


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()
