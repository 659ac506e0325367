"""What all results in ``adata.uns`` have in common: a key, a version and parameters."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData

from .._utils.messages import UnknownNameError


class MissingResultError(KeyError, ValueError):
    """The AnnData holds no result."""

    __str__ = ValueError.__str__


class Kind(NamedTuple):
    """A kind of record, the entry that marks it and holds its version, the newest version, and its maker."""

    name: str
    version_entry: str
    version: int
    function: str
    #: Fills in what older versions lack.
    upgrade: Callable[[dict[str, Any]], dict[str, Any]]

    def is_record(self, value: Any) -> bool:
        """Whether an entry of ``uns`` is of this kind."""
        return isinstance(value, Mapping) and self.version_entry in value

    @contextmanager
    def opened(self, adata: AnnData, key: str) -> Iterator[dict[str, Any]]:
        """Give the record, in memory and in the newest format. A missing entry gets a clear error."""
        if not self.is_record(adata.uns.get(key)):
            if stored := [name for name, value in adata.uns.items() if self.is_record(value)]:
                raise UnknownNameError(f"stored {self.name}", key, stored)
            raise MissingResultError(
                f"adata.uns has no {self.name} under {key!r}. Run fasjem_bio.{self.function}(adata, groupby) first."
            )
        record = _in_memory(adata.uns[key])
        if int(record[self.version_entry]) > self.version:
            raise ValueError(
                f"The {self.name} under {key!r} has format version {record[self.version_entry]}, which is newer than "
                f"the version {self.version} that this fasjem-bio reads. Upgrade fasjem-bio."
            )
        try:
            yield record if int(record[self.version_entry]) == self.version else self.upgrade(record)
        except KeyError as error:
            raise ValueError(
                f"The {self.name} under {key!r} is incomplete: {error} is missing. Run {self.function} again."
            ) from None


def check_key(adata: AnnData, key: str) -> None:
    """Raise if nothing could be stored under this key."""
    if not isinstance(key, str) or not re.fullmatch(r"\w[\w.+\- ]*", key):
        raise ValueError(f"key_added must be a plain name of letters, digits and underscores, not {key!r}.")
    if adata.is_view and adata.isbacked:
        raise ValueError(
            "A view of a backed AnnData cannot store a result. Pass inplace=False, or choose with groups=."
        )


def pack_params(params: Mapping[str, Any]) -> dict[str, Any]:
    """Give entries that h5ad and zarr can hold."""
    return {
        "params": {name: _storable(value) for name, value in params.items() if value is not None},
        "unset_params": np.array([name for name, value in params.items() if value is None], object),
    }


def unpack_params(record: Mapping[str, Any]) -> dict[str, Any]:
    """Undo :func:`pack_params`."""
    params = {name: np.asarray(value).tolist() for name, value in record["params"].items()}
    return params | dict.fromkeys(map(str, record["unset_params"]))


def _storable(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    return np.array(value, object if all(isinstance(each, str) for each in value) else None)


def _in_memory(value: Any) -> Any:
    """Load what ``anndata.experimental.read_lazy`` left on disk."""
    if isinstance(value, Mapping):
        return {name: _in_memory(each) for name, each in value.items()}
    return value.compute() if hasattr(value, "__dask_graph__") else value
