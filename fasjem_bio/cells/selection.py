"""Which cells, values and genes to use."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

from numpy.typing import ArrayLike

from .._utils.arguments import as_list, check_choice, check_count

Transform = Literal["auto", "pearson", "log", "rank", "none"]
#: Depth and its square would use up a smaller group.
_FEWEST_CELLS = 4


@dataclass(frozen=True, kw_only=True)
class Selection:
    """The data settings. The fields are documented with :func:`fasjem_bio.infer`."""

    groupby: str | Sequence[str] | None
    groups: Sequence[object] | Mapping[str, object] | str | None = None
    min_cells: int = 20
    sample: str | Sequence[str] | None = "auto"
    covariates: Sequence[str] | str | None = None
    technical: Literal["auto"] | None = "auto"
    spatial: str | None = "auto"
    layer: str | None = None
    use_raw: bool | None = None
    depth: str | None = "auto"
    transform: Transform = "auto"
    n_top_genes: int | None = 2000
    mask_var: str | ArrayLike | None = None
    include: str | Sequence[str] | None = None
    gene_symbols: str | None = None
    exclude: str | Sequence[str] | None = "auto"
    #: A :class:`fasjem_bio.db.Reference`.
    prior: Any = None
    n_windows: int | None = None

    def __post_init__(self) -> None:
        if isinstance(self.groupby, list | tuple):
            if not self.groupby:
                raise ValueError("groupby is an empty list. Name at least one column of obs.")
            object.__setattr__(self, "groupby", list(self.groupby) if len(self.groupby) > 1 else self.groupby[0])
        if self.groupby is None and (self.groups is not None or self.n_windows):
            raise ValueError("groups and n_windows apply to the column in groupby, which is None. Name the column.")
        check_choice("transform", self.transform, get_args(Transform))
        if self.technical is not None:
            check_choice("technical, unless it is None,", self.technical, ("auto",))
        if not isinstance(self.spatial, str | None):
            raise TypeError(f"spatial is a key of obsm, 'auto' or None, not a {type(self.spatial).__name__}.")
        if not self.finds_samples:
            object.__setattr__(self, "sample", as_list(self.sample) or None)
        check_count("min_cells", self.min_cells)
        object.__setattr__(self, "min_cells", max(self.min_cells, _FEWEST_CELLS))
        if self.n_top_genes is not None:
            check_count("n_top_genes", self.n_top_genes, minimum=2)
        if self.n_windows is not None:
            check_count("n_windows", self.n_windows, minimum=2)
        if self.use_raw and self.layer is not None:
            raise ValueError("layer and use_raw both choose the matrix. Give only one of them.")

    @property
    def finds_samples(self) -> bool:
        """Whether the samples are to be sought in ``obs``."""
        return isinstance(self.sample, str) and self.sample == "auto"

    @property
    def named_samples(self) -> list[str]:
        """The columns of samples that the user named."""
        return [] if self.finds_samples else as_list(self.sample)
