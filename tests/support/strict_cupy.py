"""A stand-in for CuPy that computes on the host, runs the real kernel source, and is stricter than CuPy itself.

It refuses to mix host and device arrays and to copy implicitly, and it records every call so that a test can hold
them against the real CuPy. It also counts what costs time on a card: launches, waits for the device, and uploads.
"""

import ctypes
import operator
import subprocess
import tempfile
import time
from contextlib import contextmanager, nullcontext
from functools import cache, partial
from pathlib import Path
from types import ModuleType, SimpleNamespace

import numpy as np
from scipy import linalg, sparse

#: The dotted name, the number of positional arguments and the keywords of each call.
calls = set()
state = SimpleNamespace()


def reset():
    calls.clear()
    vars(state).update(
        n_devices=1,
        free_bytes=8 * 10**9,
        raising=False,
        copies_to_host=[],
        launches=[],
        waits=[],
        uploads=[],
        seconds=0.0,
        pool_limit=0,
        allocator=None,
    )


def recorded(name, function, n_bound=0):
    def call(*args, **kwargs):
        calls.add((name, len(args) - n_bound, tuple(sorted(kwargs))))
        return function(*args, **kwargs)

    return call


def unwrap(value):
    if isinstance(value, np.ndarray):
        raise TypeError("a host array was mixed into a device operation")
    if isinstance(value, list | tuple):
        return type(value)(map(unwrap, value))
    return value._values if isinstance(value, ndarray) else value


def wrap(value):
    return ndarray(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value


#: The host must know a size or a value before it can go on.
_WAITING = {"__bool__", "__float__", "__int__", "flatnonzero", "bincount", "count_nonzero", "_cholesky"}


def launched(name):
    state.launches.append(name)


def waited(name):
    state.waits.append(name)


@contextmanager
def device_time():
    start = time.perf_counter()
    yield
    state.seconds += time.perf_counter() - start


def on_device(function, name=None):
    """Count one launch for whatever gives more than a view, though a sort or a factorisation takes several."""
    name = name or function.__name__

    def call(*args, **kwargs):
        inputs = unwrap(args)
        with device_time():
            result = function(*inputs, **{key: unwrap(each) for key, each in kwargs.items()})
        index = inputs[1] if name in ("__getitem__", "__setitem__") else ()
        parts = index if isinstance(index, tuple) else (index,)
        if name in _WAITING or any(np.asarray(each).dtype.kind == "b" for each in parts):
            waited(name)
        if name == "__getitem__":
            is_free = not any(isinstance(each, np.ndarray) for each in parts)
        elif name == "__setitem__":  # Python ends `a[i] += b` by assigning a view to itself.
            is_free = _is_same_view(inputs[0], index, inputs[2])
        else:
            is_free = name in ("__len__", "__bool__", "__float__", "__int__") or (
                name in _VIEWS and np.may_share_memory(result, inputs[0])
            )
        if not is_free:
            launched(name)
        return wrap(result)

    return call


_VIEWS = {"astype", "ascontiguousarray", "diagonal", "ravel", "reshape", "view"}


def _is_same_view(array, index, value):
    return isinstance(value, np.ndarray) and np.asarray(array[index]).__array_interface__ == value.__array_interface__


class ndarray:
    __array_ufunc__ = None

    def __init__(self, values):
        self._values = values

    def __getattr__(self, name):
        if name == "data":
            return SimpleNamespace(ptr=self._values.ctypes.data)
        if name in ("shape", "strides", "dtype", "size", "ndim", "nbytes", "T"):
            return wrap(getattr(self._values, name))
        if name in (
            "astype",
            "copy",
            "sum",
            "min",
            "max",
            "all",
            "any",
            "diagonal",
            "take",
            "ravel",
            "reshape",
            "view",
        ):
            return partial(recorded(f"cupy.ndarray.{name}", on_device(getattr(np.ndarray, name)), n_bound=1), self)
        raise AttributeError(name)

    device = nullcontext()

    def get(self, out=None):
        calls.add(("cupy.ndarray.get", 0, ("out",)))
        state.copies_to_host.append(self.size)
        waited("get")
        return self._values.copy()

    def set(self, values, stream):
        calls.add(("cupy.ndarray.set", 2, ()))
        assert (values.shape, values.dtype, self._values.flags.c_contiguous) == (self.shape, self.dtype, True)
        state.uploads.append(self.nbytes)
        with device_time():
            self._values[:] = values

    def _refuse(self, *args, **kwargs):
        raise TypeError("implicit copy from the device; use .get()")

    __array__ = __iter__ = __reduce__ = _refuse


def _add_operators():
    binary = ["add", "sub", "mul", "truediv", "floordiv", "pow", "matmul", "and", "or"]
    plain = ["getitem", "setitem", "len", "bool", "float", "int", "neg", "invert", "lt", "le", "gt", "ge", "eq", "ne"]
    for name in plain + binary + [f"i{each}" for each in binary if each != "matmul"]:
        setattr(ndarray, f"__{name}__", on_device(getattr(np.ndarray, f"__{name}__")))
    for name in binary:
        setattr(
            ndarray, f"__r{name}__", on_device(lambda a, b, name=name: getattr(operator, f"__{name}__")(b, a), name)
        )


_add_operators()


class csr_matrix:
    """Stands for CSC too. Slicing across the compressed axis would convert the whole matrix, so it is refused."""

    def __init__(self, host_matrix, shape=None):
        if shape is not None:
            host_matrix = sparse.csr_matrix(unwrap(host_matrix), shape=shape)
        assert host_matrix.dtype.kind == "f", "CuPy's sparse matrices hold no integers"
        self._matrix = host_matrix if sparse.issparse(host_matrix) else sparse.csr_matrix(host_matrix)
        self.shape, self.dtype, self.format = host_matrix.shape, host_matrix.dtype, self._matrix.format

    indptr = property(lambda self: ndarray(self._matrix.indptr))
    indices = property(lambda self: ndarray(self._matrix.indices))
    data = property(lambda self: ndarray(self._matrix.data))

    def tocsr(self):
        return csr_matrix(self._matrix.tocsr())

    def __getitem__(self, index):
        assert isinstance(index, tuple) == (self.format == "csc")
        return csr_matrix(self._matrix[unwrap(index)])

    def get(self):
        return self._matrix.copy()

    def toarray(self):
        calls.add(("cupyx.scipy.sparse.csr_matrix.toarray", 1, ()))
        return ndarray(self._matrix.toarray(order="F"))


@cache
def host_build(source):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernels.cu").write_text(source, "utf-8")
        driver, library = Path(__file__).with_name("host_cuda.cpp"), Path(folder, "kernels.so")
        flags = ["-std=c++17", "-O1", "-ffp-contract=off", "-shared", "-fPIC", f"-I{folder}"]
        flags += ["-Wall", "-Werror", "-Wno-unknown-pragmas"]
        subprocess.run(["g++", *flags, driver, "-o", library], check=True)
        return ctypes.CDLL(str(library))


class RawModule:
    def __init__(self, *, code, options):
        self._code = code

    def get_function(self, name):
        calls.add(("cupy.RawModule.get_function", 1, ()))
        library = host_build(self._code)
        library.launch.restype = ctypes.c_char_p

        def launch(grid, block, arguments):
            assert 0 < grid[0] < 2**31
            assert 0 < grid[1] < 2**16
            assert 0 < block[0] <= 1024
            table, width = arguments
            assert isinstance(width, np.int64)
            launched(name)
            with device_time():
                fault = library.launch(
                    getattr(library, name), *grid, block[0], ctypes.c_void_p(table.data.ptr), int(width)
                )
            assert fault is None, f"{name} broke the rule {fault.decode()}"

        return launch


def _gemm_of_bytes(
    handle,
    first_op,
    second_op,
    m,
    n,
    k,
    alpha,
    a,
    a_type,
    lda,
    b,
    b_type,
    ldb,
    beta,
    c,
    c_type,
    ldc,
    compute,
    algorithm,
):
    """Follow cuBLAS's manual for 8-bit integers, with its column-major matrices and its rules of alignment."""

    def matrix(address, kind, n_rows, n_columns, leading):
        flat = np.ctypeslib.as_array(ctypes.cast(address, ctypes.POINTER(kind)), (n_columns, leading))
        return flat.T[:n_rows]

    assert (first_op, second_op, a_type, b_type, c_type, compute) == (1, 0, 3, 3, 10, 72)
    assert not any(each % 4 for each in (m, k, lda, ldb, a, b))
    assert [ctypes.c_int32.from_address(each).value for each in (alpha, beta)] == [1, 0]
    launched("gemmEx")
    with device_time():
        left, right = matrix(a, ctypes.c_int8, k, m, lda), matrix(b, ctypes.c_int8, k, n, ldb)
        matrix(c, ctypes.c_int32, m, n, ldc)[:] = left.T.astype(float) @ right.astype(float)


def _asarray(array, dtype=None):
    if isinstance(array, ndarray):
        return array.astype(dtype or array.dtype, copy=False)
    with device_time():
        uploaded = ndarray(np.array(array, dtype))
    state.uploads.append(uploaded.nbytes)
    return uploaded


def _empty(shape, dtype=float):
    with device_time():
        return ndarray(np.full(shape, np.nan if np.dtype(dtype).kind == "f" else 99, dtype))


def _cholesky(matrix):
    """Like CuPy, give a wrong factor without complaint unless errstate says otherwise."""
    factor, failed = linalg.get_lapack_funcs("potrf", (matrix,))(matrix, lower=True)
    if failed and state.raising:
        raise np.linalg.LinAlgError("potrf failed")
    return np.ascontiguousarray(factor)


@contextmanager
def _errstate(*, linalg):
    state.raising = linalg == "raise"
    try:
        yield
    finally:
        state.raising = False


def _device_count():
    if state.n_devices == 0:
        raise RuntimeError("cudaErrorInsufficientDriver")
    return state.n_devices


def _module(name, **functions):
    module = ModuleType(name)
    vars(module).update({key: recorded(f"{name}.{key}", function) for key, function in functions.items()})
    return module


def modules():
    """Give the entries for ``sys.modules``."""
    like_numpy = """abs arange arctan2 argsort ascontiguousarray bincount cbrt clip concatenate copysign count_nonzero
        arcsinh expm1 eye fill_diagonal flatnonzero full isfinite isnan log log1p maximum minimum multiply partition
        quantile rint searchsorted sign sort sqrt square stack tan triu where zeros"""
    pool = _module(
        "cupy.cuda.MemoryPool", free_bytes=lambda: 0, used_bytes=lambda: 0, get_limit=lambda: state.pool_limit
    )
    cupy = _module(
        "cupy",
        **{name: on_device(getattr(np, name)) for name in like_numpy.split()},
        asarray=_asarray,
        empty=_empty,
        RawModule=RawModule,
        get_default_memory_pool=lambda: pool,
    )
    cupy.ndarray, cupy.minimum.at = ndarray, recorded("cupy.minimum.at", on_device(np.minimum.at))
    cupy.linalg = _module("cupy.linalg", cholesky=on_device(_cholesky))
    runtime = _module("cupy.cuda.runtime", getDeviceCount=_device_count, memGetInfo=lambda: (state.free_bytes, 10**10))
    cupy.cuda = _module(
        "cupy.cuda",
        get_allocator=lambda: state.allocator or SimpleNamespace(__self__=pool),
        get_current_stream=lambda: SimpleNamespace(synchronize=lambda: None),
    )
    cupy.cuda.runtime, cupy.cuda.device = runtime, _module("cupy.cuda.device", get_cublas_handle=lambda: 1)
    libraries = ModuleType("cupy_backends.cuda.libs")
    libraries.cublas = SimpleNamespace(
        gemmEx=_gemm_of_bytes, CUBLAS_OP_N=0, CUBLAS_OP_T=1, CUBLAS_COMPUTE_32I=72, CUBLAS_GEMM_DEFAULT=-1
    )
    others = [
        _module("cupyx", errstate=_errstate, empty_pinned=np.empty),
        _module("cupyx.scipy"),
        _module("cupyx.scipy.linalg", solve_triangular=on_device(linalg.solve_triangular)),
        libraries,
        _module("cupyx.scipy.sparse", issparse=lambda matrix: isinstance(matrix, csr_matrix), csr_matrix=csr_matrix),
    ]
    return {module.__name__: module for module in (cupy, *others)}
