"""Say what modules are and what may drive them, by their overlap with known sets of genes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import chain, pairwise
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._utils.messages import listing, logger, warn
from ..core.moments.residuals import one_hot
from ..core.pairs import members_of
from ..core.programmes.overlap import abundance_classes, overlap_pvalues
from ..core.screen.pvalues import benjamini_hochberg
from ..db.gene_sets import GeneSets, read_collections, read_modules
from ..db.orthology import in_species_of, with_genes
from ..db.reference import Reference, described
from ..db.regulons import read_regulons
from ..genes.index import GeneIndex
from ..genes.spellings import remedy
from ..get import networks_in
from ..results import Networks
from ..results.membership import Members


def enrich(net: Networks | AnnData, sets: Any, modules: Any = None, *, key: str = "fasjem") -> pd.DataFrame:
    """Test each module for holding more genes of each set than other genes of like abundance would.

    A gene of the model is set against the model's genes, and any other against the other expressed genes. The whole
    genome would make every module look like its tissue.

    Parameters
    ----------
    net, key
        The networks, or an AnnData and the key under which it holds them.
    sets
        :func:`fasjem_bio.db.hallmark`, ``reactome()`` or ``go()``, anything that `modules` takes, or a list of these.
        Sets of another species are translated through orthologues.
    modules
        As in :func:`fasjem_bio.membership`, whose table also serves; by default those of the networks.

    Returns
    -------
    pandas.DataFrame
        A row for each ``module`` and each ``set`` that has a gene in the background, with the smallest p-value first:
        their ``overlap``, the one ``expected``, ``pvalue``, ``qvalue`` over all rows, and the shared ``genes``, joined
        by commas. Then the module's ``name``, ``module_size`` and ``set_size``, both within the background. Its
        ``attrs["sources"]`` names the sets, and says how their genes were matched.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> net = fb.infer(fb.datasets.donors(n_genes=60), "cell_type")
    >>> fb.enrich(net, {"first six": ["G0", "G1", "G2", "G3", "G4", "G5"]})["overlap"].tolist()[0]
    6
    """
    overlaps, merged, sources = _Overlaps(networks_in(net, key), modules), dict[str, list[str]](), list[str]()
    for each in read_collections(sets):
        names, line = overlaps.translate(list(chain(*each.values())), each)
        orthologues = (
            names.groupby("name")["gene"].agg(list).to_dict()
            if len(names) and (names["name"] != names["gene"]).any()
            else None
        )
        for name, genes in each.items():
            genes = genes if orthologues is None else [other for gene in genes for other in orthologues.get(gene, ())]
            merged[f"{name} ({each.name}, {len(sources) + 1})" if name in merged else name] = genes
        sources.append(line)
    table = overlaps.test(merged)
    table = table.assign(genes=table["genes"].map(", ".join).astype(object))
    table.attrs["sources"] = sources
    return table


def regulators(net: Networks | AnnData, network: Any, modules: Any = None, *, key: str = "fasjem") -> pd.DataFrame:
    """Rank the regulators of each module by how many of their known targets it holds, as :func:`enrich` tests sets.

    The result is a hypothesis from prior knowledge. No regulation is inferred from the cells.

    Parameters
    ----------
    net, key
        The networks, or an AnnData and the key under which it holds them.
    network
        Regulators and their targets: :func:`fasjem_bio.db.collectri`, or anything that
        :func:`fasjem_bio.db.read_regulons` takes.
    modules
        As in :func:`fasjem_bio.membership`, whose table gives the test more to work with; by default the modules of
        the consensus.

    Returns
    -------
    pandas.DataFrame
        A row for each ``module`` and each ``regulator`` that has a target in the background, with the smallest p-value
        first: ``overlap``, ``expected``, ``pvalue``, ``qvalue`` over all rows, and the ``targets`` in the module,
        joined by commas. Then whether the regulator is ``expressed``, which with counts takes ten of them, and is a
        ``member`` of the module, how many of those targets it is known to have ``activated`` and ``repressed``, the
        module's ``name``, ``module_size``, and the regulator's ``n_targets`` in the background.

    Examples
    --------
    >>> import pandas as pd
    >>> import fasjem_bio as fb
    >>> net = fb.infer(fb.datasets.donors(n_genes=60), "cell_type")
    >>> known = pd.DataFrame({"source": "G0", "target": ["G1", "G2", "G3", "G4"], "weight": [1, 1, 1, -1]})
    >>> fb.regulators(net, known).loc[0, ["regulator", "member", "activated"]].tolist()
    ['G0', np.True_, np.int64(3)]
    """
    overlaps, regulons = _Overlaps(networks_in(net, key), modules), read_regulons(network)
    names, line = overlaps.translate(regulons.genes, regulons)
    known = with_genes(regulons, names, directed=True).edges()
    table = overlaps.test({name: each.tolist() for name, each in known.groupby("source", sort=False)["target"]})
    table = table.rename(columns={"set": "regulator", "genes": "targets", "set_size": "n_targets"})

    genes, members = overlaps.genes, overlaps.members.table
    members = members.assign(number=overlaps.numbers[members["row"]])[["module", "number"]].drop_duplicates()
    links = known.assign(number=overlaps.number_of(known["target"])).drop_duplicates(["source", "number"])
    signs = members.merge(links).assign(activated=lambda t: t["weight"] > 0, repressed=lambda t: t["weight"] < 0)
    signs = signs.groupby(["module", "source"], sort=False)[["activated", "repressed"]].sum()
    signs = signs.reindex(pd.MultiIndex.from_frame(table[["module", "regulator"]]), fill_value=0)
    own = overlaps.number_of(table["regulator"])
    added = {
        "expressed": np.isin(own, overlaps.numbers[genes["expressed"]]),
        "member": pd.MultiIndex.from_arrays([table["module"], own]).isin(pd.MultiIndex.from_frame(members)),
        **{name: signs[name].to_numpy(np.int64) for name in signs},
    }
    table = table.assign(targets=table["targets"].map(", ".join).astype(object), **added)
    table = table[[*table.columns[:7], *added, "name", "module_size", "n_targets"]]
    table.attrs["sources"] = [line]
    return table


class _Overlaps:
    """Modules, and the genes that could have been in them. Several probes of one gene share a number."""

    def __init__(self, net: Networks, modules: Any) -> None:
        self.genes = genes = net._background()
        modules, known = read_modules(net.modules() if modules is None else modules), net._diagnostics
        self.members = Members.find(modules, genes, "The result")
        if len(self.members.table) < len(modules) and np.isnan(known.levels.sum() + known.abundance.sum()):
            warn("This result lacks the genes outside its model, so they are left out. Run infer again.")
        self._index = GeneIndex.of(genes)
        self.numbers = self._index.numbers()
        first = genes.groupby(self.numbers).agg(
            symbol=("symbol", "first"),
            level=("level", "first"),
            in_model=("in_model", "any"),
            expressed=("expressed", "any"),
        )
        self._symbols = first["symbol"].to_numpy(object)
        chosen = np.isin(first.index, self.numbers[self.members.table["row"]])
        inside = first["in_model"].to_numpy()
        outside = ~inside & (first["expressed"].to_numpy() | chosen) & (chosen & ~inside).any()
        #: -1 for a gene that is no part of the background.
        self._classes = np.full(len(first), -1)
        for part in (inside, outside):
            self._classes[part] = self._classes.max() + 1 + abundance_classes(first["level"].to_numpy()[part])

    def translate(self, names: Any, source: GeneSets | Reference) -> tuple[pd.DataFrame, str]:
        """Give the names in the species of the data, and a line on their source and how they were matched."""
        table, line = in_species_of(self.genes, names, source.name, source.taxon)
        if not line:
            line = f"Matched {(self.number_of(table['gene']) >= 0).sum():,} of its {len(table):,} genes by name"
            logger.info("%s: %s", source.name, line)
        return table, f"{described(source)}. {line}."

    def number_of(self, names: Any) -> np.ndarray:
        return np.append(self.numbers, -1)[self._index.find(names)]

    def test(self, sets: Mapping[str, Sequence[str]]) -> pd.DataFrame:
        classes, usable = self._classes, self._classes >= 0
        numbers = self.number_of([gene for each in sets.values() for gene in each])
        split = np.split(numbers, np.cumsum([len(each) for each in sets.values()])[:-1])
        known = {name: np.unique(each[(each >= 0) & usable[each]]) for name, each in zip(sets, split, strict=True)}
        if not (known := {name: each for name, each in known.items() if len(each)}):
            raise ValueError(
                f"No gene of the sets is in the model. They have names like {listing(chain(*sets.values()), 4)}, "
                f"and the model {listing(self._symbols, 4)}. {remedy(self._symbols, list(chain(*sets.values())))}"
            )
        found = [pd.unique(self.numbers[rows]) for rows in self.members.rows]
        in_set, in_class = members_of(list(known.values()), len(classes)), one_hot(classes[usable])
        sizes = in_class.getnnz(axis=0)
        drawn, by_class = (
            (each[:, usable] @ in_class).toarray().astype(np.int64)
            for each in (members_of(found, len(classes)), in_set)
        )
        shape = len(found), len(known)
        overlap, pvalue, shared = np.zeros(shape, np.int64), np.ones(shape), []
        for at, genes in enumerate(found):
            hits = in_set[:, genes].sorted_indices()
            overlap[at] = hits.getnnz(axis=1)
            pvalue[at] = overlap_pvalues(overlap[at], drawn[at], by_class, sizes)
            names = self._symbols[genes[hits.indices]].tolist()
            shared += [names[start:stop] for start, stop in pairwise(hits.indptr.tolist())]
        (row, column), about = np.indices(shape).reshape(2, -1), self.members.about
        columns = {
            "module": about["module"].to_numpy()[row],
            "set": np.array(list(known), object)[column],
            "overlap": overlap.ravel(),
            "expected": (drawn / sizes @ by_class.T).ravel(),
            "pvalue": pvalue.ravel(),
            "qvalue": benjamini_hochberg(pvalue.ravel()),
            "genes": pd.Series(shared, dtype=object),
            "name": about["name"].to_numpy()[row],
            "module_size": drawn.sum(axis=1)[row],
            "set_size": by_class.sum(axis=1)[column],
        }
        return pd.DataFrame(columns).sort_values("pvalue", kind="stable", ignore_index=True)
