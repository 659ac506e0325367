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


#: Counts of JUN, FOS and NA in the samples S1 and S2: 1 2, 3 4, 5 6. Each also has lines that are neither.
EXPRESSION = {
    "featureCounts": '# Program:featureCounts v2; Command:"featureCounts" "-a" "a,b.gtf"\n'
    "Geneid\tChr\tStart\tEnd\tStrand\tLength\tS1\tS2\n"
    "JUN\t1\t10\t90\t+\t81\t1\t2\nFOS\t2\t5\t8\t-\t4\t3\t4\nNA\tX;X\t1;7\t3;9\t-;-\t6\t5\t6\n",
    "HTSeq": "\tS1\tS2\nJUN\t1\t2\nFOS\t3\t4\nNA\t5\t6\n__no_feature\t90\t80\n__ambiguous\t7\t7\n",
    "STAR": "gene\tS1\tS2\nN_unmapped\t9\t9\nN_noFeature\t9\t9\nJUN\t1\t2\nFOS\t3\t4\nNA\t5\t6\n",
    "salmon": "gene_id\tgene_name\tS1\tS2\nENSG1\tJUN\t1.0\t2\nENSG2\tFOS\t3\t4\nNA\t\t5\t6\n",
    "RSEM": "gene_id\ttranscript_id(s)\tS1\tS2\nJUN\tT1,T2\t1.00\t2.00\nFOS\tT3\t3.00\t4.00\nNA\tT4\t5.00\t6.00\n",
    "descriptions": 'gene,S1,S2,notes,Total\nJUN,1,2,"a factor, 1",3\nFOS,3,4,,7\nNA,5,6,unknown,11\n',
    "names last": "S1,Length,S2,gene_id\n1,9,2,JUN\n3,9,4,FOS\n5,9,6,NA\n",
    "two headers": "Details,Counts,\ngene,S1,S2\nJUN,1,2\nFOS,3,4\nNA,5,6\n",
    "row numbers": '"","gene_id","S1","S2"\n"1","JUN",1,2\n"2","FOS",3,4\n"3","NA",5,6\n',
    "GCT 1.2": "#1.2\n3\t2\nName\tDescription\tS1\tS2\nJUN\t1\t1\t2\nFOS\t2\t3\t4\nNA\t3\t5\t6\n",
    "GCT 1.3": "#1.3\n3\t2\t1\t1\nid\tscore\tS1\tS2\nweight\tna\t70\t80\nJUN\t7\t1\t2\nFOS\t7\t3\t4\nNA\t7\t5\t6\n",
    "GEO": '!Series_title\t"x"\n\n!Sample_characteristics_ch1\t"tissue: lung"\t"age: 3"\n'
    '!Sample_characteristics_ch1\t"age: 5"\t"tissue: gut"\n!series_matrix_table_begin\n'
    '"ID_REF"\t"S1"\t"S2"\n"JUN"\t1\t2\n"FOS"\t3\t4\n"GAP"\tnull\t4\n"NA"\t5\t6\n!series_matrix_table_end\n',
    "Seurat": '"","orig.ident","nCount_RNA","percent.mt","seurat_clusters","UMAP_1","JUN","FOS","NA"\n'
    '"S1","a",9,0.5,0,-1.5,1,3,5\n"S2","a",12,1.5,1,2,2,4,6\n',
}
STRING_EXPORT = (
    "#node1\tnode2\tnode1_string_id\thomology\tcoexpression\texperimentally_determined_interaction"
    "\tautomated_textmining\tcombined_score\nJUN\tFOS\t9606.A\t0\t0.6\t0.3\t0.2\t0.756\n"
)
EXTENDED_SIF = (
    "PARTICIPANT_A\tINTERACTION_TYPE\tPARTICIPANT_B\tINTERACTION_DATA_SOURCE\nJUN\tin-complex-with\tFOS\tReactome\n"
    "JUN\tcontrols-production-of\tCHEBI:1\tReactome\n\nPARTICIPANT\tPARTICIPANT_TYPE\tNAME\nJUN\tProteinReference\tx\n"
)
HIPPIE = "JUN_HUMAN\t3725\tFOS_HUMAN\t2353\t0.9\texperiments:in vitro\n\t1\tA_HUMAN,B_HUMAN\t2\t0.5\tpmids:1\n"
ENZYMES = "enzyme\tsubstrate\tenzyme_genesymbol\tsubstrate_genesymbol\tresidue_offset\nP1\tP2\tMAPK8\tJUN\t63\n"
