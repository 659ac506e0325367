"""The title of each figure in the report, and how to read it."""

CAPTIONS = {
    "modules": (
        "Where each module is strong",
        "A module is named by its core genes. Darker means that its genes vary together more in that group, and grey "
        "that they are silent.",
    ),
    "spatial": (
        "A module on the tissue",
        "Each dot is a cell or a spot. Yellow is more active than is usual in its group, and grey is a group that "
        "lacks the module.",
    ),
    "cohort": (
        "The modules in each sample",
        "Each column is a sample, and alike ones stand side by side. Orange is more active than the mean, and "
        "blue less. Use fasjem_bio.score_modules for the values of every module.",
    ),
    "enrichment": (
        "Gene sets in modules",
        "Longer bars are less likely by chance among genes of like abundance. Labels count the shared genes and "
        "name the module.",
    ),
    "regulators": (
        "Regulators of modules",
        "Longer bars are less likely by chance. They rest on known targets, so they only suggest a regulator.",
    ),
    "activity": (
        "Which modules go up or down",
        "Orange is higher than in the reference, and blue lower. A dot marks a significant change, and grey no test.",
    ),
    "sample-activity": (
        "The clearest change in activity",
        "Each point is a sample, larger with more cells. Lines join the samples of one donor, if they are paired.",
    ),
    "heatmap": (
        "The leading edges by group",
        "Orange is positive and blue negative. A dot is a pair that was tested and did not pass, which does not prove "
        "it absent. A ring is an edge that the group was only lent.",
    ),
    "sharing": (
        "Shared and specific edges",
        "Each bar counts a group's edges by what the tests say of the pair in all groups. Hatched edges were only "
        "lent to the group. Larger groups prove more edges.",
    ),
    "similarity": (
        "Similarity between groups",
        "Brighter groups have more alike weights. A small group has few edges, and so looks less like any other.",
    ),
    "hubs": (
        "Hubs",
        "Bars count a gene's partners. Abundant genes can prove more of them: a tick marks what equally abundant genes "
        "have, and genes are ranked by their excess over it.",
    ),
    "hubs-by-degree": ("Hubs", "Bars count a gene's partners. Abundant genes can prove more of them."),
    **{
        f"comparison-{kind}s": (
            f"Differences in {kind}s",
            f"Each point is one {kind} in one group. Further out is a larger effect, higher is more evidence, and "
            "coloured points pass the correction.",
        )
        for kind in ("module", "edge")
    },
    "pair": (
        "The pair that changes most clearly",
        "Each point is a sample, larger with more cells. Lines join the samples of one donor, if they are paired.",
    ),
    "pair-across": (
        "The pair that changes most clearly",
        "Each point is a sample. The test compares how closely the points of each colour follow their line.",
    ),
    "trends": (
        "Pairs and modules over time",
        "Above are the pairs with the clearest trends, and below the modules whose activity moves most.",
    ),
    "validation": (
        "Known pairs",
        "The dot is how many times more known pairs the edges hold than random pairs. Well-studied genes have many "
        "known partners, so trust it as far as its interval clears the tick of the rewired networks.",
    ),
    "checks": (
        "Whether the tests hold",
        "Nearly all random pairs of genes are unlinked, so their test scores should have a spread of 1. Where it is "
        "somewhat wider, the tests are made stricter to match.",
    ),
}
#: The table that has everything, for each figure that may show only the first of many.
TABLES = {
    "modules": "coherence",
    "activity": "changed-activity",
    "heatmap": "edges",
    "hubs-by-degree": "hubs",
    **{name: name for name in ("enrichment", "regulators", "hubs", "trends")},
}
