"""How much memory there is, how much a job needs, and how to divide it."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path

import numpy as np
import psutil

#: Single-precision sums are moved to double precision after this many cells, before rounding can build up.
CELLS_PER_SUM = 1 << 15
_DEFAULT_SHARE = 0.5
#: Bytes at the peak for each entry of a chunk of cells, and for each (pair, group) that is solved or tested.
BYTES_PER_ENTRY = 48
_BYTES_PER_ROW = 64
_CHUNK_ENTRIES = (1 << 12, 1 << 22)
#: A further worker is worth its memory only with chunks of this size.
_WORKER_ENTRIES = 1 << 17
_CELLS_FROM_DISK = 5 * 10**8
_UNITS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


class NotEnoughMemoryError(MemoryError, ValueError):
    """Work that was refused because it cannot fit."""


@dataclass(frozen=True)
class Workload:
    """The size of a job."""

    n_genes: int
    group_sizes: Sequence[int]
    #: The pairs that are solved or tested, as far as that is known beforehand.
    n_pairs: int = 0
    #: Whether the matrices are too ill-conditioned for single precision.
    needs_float64: bool = False
    #: Whether a group's cells must be in memory all at once, as for ranks.
    whole_groups: bool = False
    #: Whether the user left the cells on disk, and so would not expect them to fill memory.
    on_disk: bool = False
    #: The genes that are read, if that is more than are solved.
    n_screened: int = 0
    #: On a section: the most local means that a group has for each gene.
    n_local_means: int = 0
    #: Whether those are screened for partners, which takes the products of all of them.
    screens: bool = False
    #: Whether the cells are on a GPU already.
    on_device: bool = False

    @property
    def core_seconds(self) -> float:
        """About how long one core would take to read the cells, multiply their genes and invert the groups."""
        n_cells, n_paired = sum(self.group_sizes), self.n_screened if self.screens else self.n_genes
        return n_cells / 2.5e4 + n_cells * n_paired**2 / 2e11 + len(self.group_sizes) * self.n_genes**3 / 8e10

    def matrix_bytes(self, dtype: np.dtype, n_squares: float) -> int:
        """Give the peak of the matrix steps, which take `n_squares` gene-by-gene matrices."""
        n_genes, largest = self.n_genes, max(self.group_sizes)
        long_sums = (1.5 * dtype.itemsize + 12) * (largest > CELLS_PER_SUM)
        matrices = max(n_squares * dtype.itemsize, long_sums) * n_genes**2
        matrices += self.n_local_means * n_genes * dtype.itemsize
        return int(matrices + self.whole_groups * 12 * largest * max(n_genes, self.n_screened))

    def step_bytes(self, dtype: np.dtype, n_workers: int = 1) -> int:
        """Give the peak of the hungriest step, with so many groups under way at once."""
        tests = self.n_pairs * len(self.group_sizes) * _BYTES_PER_ROW + n_workers * dtype.itemsize * self.n_genes**2
        return max(n_workers * self.matrix_bytes(dtype, 3.0), tests)


@dataclass(frozen=True)
class Budget:
    """The working memory: a part for the step at hand and a part for what waits between steps."""

    total: int
    chunk_entries: int
    #: What waits beyond this goes to disk.
    waiting: int
    #: How many chunks or groups may be under way at once.
    n_workers: int

    @classmethod
    def plan(cls, memory: int | str | None, workload: Workload, dtype: np.dtype, n_threads: int) -> Budget:
        """Divide the memory, or refuse a job that cannot fit."""
        least = workload.step_bytes(dtype) + _CHUNK_ENTRIES[0] * BYTES_PER_ENTRY
        if memory is None:
            available = available_memory()
            total = int(min(max(_DEFAULT_SHARE * available, 1.25 * least), 0.9 * available))
        else:
            total = parse_size(memory)
        if least > total:
            raise NotEnoughMemoryError(
                f"{workload.n_genes:,} genes in {len(workload.group_sizes):,} groups need {format_size(least)} of "
                f"working memory, but only {format_size(total)} is {'available' if memory is None else 'allowed'}. "
                "Choose fewer genes (n_top_genes or mask_var), or raise memory"
                + (", or use another transform than 'rank'." if workload.whole_groups else ".")
            )
        n_workers = n_threads
        while (
            n_workers > 1
            and workload.step_bytes(dtype, n_workers) + 2 * n_workers * _WORKER_ENTRIES * BYTES_PER_ENTRY > total
        ):
            n_workers -= 1
        spare = total - workload.step_bytes(dtype, n_workers)
        chunk_entries = int(np.clip(spare // (2 * n_workers * BYTES_PER_ENTRY), *_CHUNK_ENTRIES))
        waiting = spare - n_workers * chunk_entries * BYTES_PER_ENTRY
        if workload.on_disk:
            waiting = min(waiting, _CELLS_FROM_DISK + len(workload.group_sizes) * dtype.itemsize * workload.n_genes**2)
        return cls(total, chunk_entries, waiting, n_workers)

    def rows_per_block(self, n_columns: int) -> int:
        """Give the number of cells in a dense block."""
        return max(1, self.chunk_entries // n_columns)

    def has_room_for(self, workload: Workload, dtype: np.dtype) -> bool:
        """Whether another job would fit."""
        return 2 * workload.step_bytes(dtype) <= self.total

    def check_table(self, n_positions: int, n_groups: int) -> None:
        """Refuse to gather more positions than fit."""
        remedy = "choose fewer genes, or ask for fewer pairs (a larger lam, or n_edges with fdr=None)"
        self.check_rows(n_positions * n_groups, f"{n_positions:,} pairs in {n_groups:,} groups", remedy)

    def check_rows(self, n_rows: int, what: str, remedy: str) -> None:
        """Refuse to test more rows than fit."""
        if (needed := n_rows * _BYTES_PER_ROW) > self.total:
            raise NotEnoughMemoryError(
                f"{what} need {format_size(needed)} of working memory, but only {format_size(self.total)} is allowed. "
                f"Raise memory, {remedy}."
            )


def parse_size(size: int | str) -> int:
    """Read a number of bytes, or text such as ``"4GB"`` or ``"512 MiB"``."""
    amount = math.nan
    if isinstance(size, Real) and not isinstance(size, bool):
        amount = float(size)
    elif match := re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*([kmgt]?)(i?)b?\s*", str(size).lower()):
        amount = float(match[1]) * (1024 if match[3] else 1000) ** _UNITS[match[2]]
    if not 1 <= amount < math.inf:
        raise ValueError(f"memory must be a positive number of bytes or a size such as '4GB', not {size!r}.")
    return int(amount)


def format_size(n_bytes: float) -> str:
    """Write a size in decimal units, rounded up so that it can be given back as `memory`."""
    power = min(int(math.log10(max(n_bytes, 1))) // 3, 4)
    return f"{math.ceil(10 * n_bytes / 1000**power) / 10:g} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"


def available_memory(root: Path = Path("/")) -> int:
    """Give the free memory, within the limits that ulimit, a container or a job scheduler sets."""
    limits = [psutil.virtual_memory().available, _under_ulimit()]
    try:
        memberships = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return int(min(limits))
    for _, controllers, path in memberships:
        if controllers == "":
            mount, names = "sys/fs/cgroup", ("memory.max", "memory.current", "")
        elif "memory" in controllers.split(","):
            mount, names = (
                "sys/fs/cgroup/memory",
                ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
            )
        else:
            continue
        group = Path(path.lstrip("/"))
        limits += [_headroom(root / mount / folder, *names) for folder in (group, *group.parents)]
    return int(min(limits))


def _under_ulimit() -> float:
    """Give the room under ``ulimit -v`` and ``ulimit -d``, which count what is mapped, whether it is used or not."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return math.inf
    process = psutil.Process()
    used = process.memory_info()
    pairs = (process.rlimit(psutil.RLIMIT_AS)[0], used.vms), (process.rlimit(psutil.RLIMIT_DATA)[0], used.data)
    return min([math.inf, *(max(limit - taken, 0) for limit, taken in pairs if limit != psutil.RLIM_INFINITY)])


def _headroom(folder: Path, limit_file: str, usage_file: str, prefix: str) -> float:
    try:
        room = int((folder / limit_file).read_text()) - int((folder / usage_file).read_text())
    except (OSError, ValueError):  # No such group, or no limit ("max").
        return math.inf
    statistics = folder / "memory.stat"
    # The kernel gives back file pages on demand, also those that were used twice and so count as active.
    text = statistics.read_text() if statistics.exists() else ""
    return room + sum(map(int, re.findall(rf"^{prefix}(?:in)?active_file (\d+)", text, re.MULTILINE)))
