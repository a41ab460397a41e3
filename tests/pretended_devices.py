"""Tests of devices, on a machine that may have none. A test asks for one of two fixtures:

    def test_anywhere(accelerator):     # a torch.device: CUDA or MPS where there is one, and otherwise "gpu:0"
    def test_placement(gpus):           # always pretended: gpus.pretend(4e9, 2e9) gives two, with those bytes free

A pretended GPU is torch's spare backend, named "gpu". Its tensors wrap CPU tensors, so they hold real values, and they
refuse what CUDA's refuse: to meet a tensor of another device, or to become a numpy array. They have no kernels, streams
or limit on memory of their own. Our loop leaves inference mode off for them, as for any subclass of tensor.
They can't be saved, or hold bitsandbytes' weights. Put a model on one by `load()`, a `device_map` or `to()`.

A backend can't be unregistered. So such a test is handed to one long-lived subprocess, where pytest runs it again by
its id, with all its fixtures and parameters. To debug one in this process: `PRETEND_GPUS=1 pytest --pdb ID`.
"""

import atexit
import contextlib
import io
import json
import os
import subprocess
import sys
from functools import cache, partial

import pytest
import torch
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map_only

KIND = "gpu"
PLENTY = 16 << 30
_SWITCH = "PRETEND_GPUS"
_IS_PRETENDING = bool(os.environ.get(_SWITCH))
aten = torch.ops.aten


class Gpus:
    """Stands as `torch.gpu`, with as much of `torch.cuda` as torch, accelerate and we call."""

    def __init__(self):
        self.pretend(PLENTY)

    def pretend(self, *free):
        """Have one GPU for each number of free bytes, and return their devices."""
        self.free = [int(size) for size in free]
        return [torch.device(KIND, index) for index in range(len(free))] if hasattr(torch, KIND) else []

    def device_count(self):
        return len(self.free)

    def mem_get_info(self, device=0):
        index = device if isinstance(device, int) else torch.device(device).index or 0
        return self.free[index], max(self.free[index], PLENTY)

    def get_amp_supported_dtype(self):
        return [torch.bfloat16, torch.float16]

    is_available = is_initialized = staticmethod(lambda: True)
    _is_in_bad_fork = staticmethod(lambda: False)
    current_device = memory_allocated = memory_reserved = staticmethod(lambda *_: 0)
    empty_cache = manual_seed_all = set_device = synchronize = staticmethod(lambda *_: None)


_GPUS = Gpus()


# The tensors


class GpuTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values_on_host, device):
        host = values_on_host
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset(), "dtype": host.dtype}
        device = torch.device(KIND, torch.device(device).index or 0)
        with torch.inference_mode(host.is_inference()):  # a view must be of the same sort as its base
            tensor = cls._make_wrapper_subclass(cls, host.shape, device=device, **layout)
        tensor.host = host
        return tensor

    def __repr__(self):
        return f"{self.host} on {self.device}"

    def __format__(self, spec):
        return format(self.host, spec)

    def __deepcopy__(self, memo):
        """torch would copy the wrapper's own storage, which is empty."""
        twin = self.detach().clone()
        is_weight = isinstance(self, torch.nn.Parameter)
        return torch.nn.Parameter(twin, self.requires_grad) if is_weight else twin.requires_grad_(self.requires_grad)

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, other):
        torch.Tensor.data.__set__(self, other)
        self.host = other.host

    def tolist(self):
        return self.host.tolist()

    def data_ptr(self):
        return self.host.data_ptr()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        # In inference mode `to` and its like arrive whole, and it is their parts that move data.
        if operation.overloadpacket in (aten.to, aten.type_as):
            return operation.decompose(*args, **kwargs)
        if operation is aten.histc.default and not args[0].is_floating_point():  # which only the CPU's kernel refuses
            return operation(args[0].float(), *args[1:], **kwargs).to(args[0].dtype)
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        _check_devices(operation, tensors)
        device = kwargs.get("device") or next(tensor.device for tensor in tensors if isinstance(tensor, cls))
        if "device" in kwargs and device.type == KIND:
            kwargs["device"] = torch.device("cpu")
        host_args, host_kwargs = tree_map_only(cls, _on_host, (args, kwargs))
        results = operation(*host_args, **host_kwargs)
        written = {id(_on_host(tensor)): tensor for tensor in tensors} if operation._schema.is_mutable else {}

        def placed(result):
            if id(result) in written:
                return written[id(result)]
            return cls(result, device) if device.type == KIND else result

        return tree_map_only(torch.Tensor, placed, results)


def _on_host(tensor):
    return tensor.host if isinstance(tensor, GpuTensor) else tensor


def _check_devices(operation, tensors):
    """CUDA lets the CPU supply a single number, the indices of a subscript, or either side of a copy."""
    packet = getattr(operation, "overloadpacket", None)
    is_subscript = packet in (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
    is_lenient = is_subscript and isinstance(tensors[0], GpuTensor)
    devices = {one.device for one in tensors if isinstance(one, GpuTensor) or (one.dim() and not is_lenient)}
    if len(devices) > 1 and packet is not aten.copy_:
        raise RuntimeError(f"Expected all tensors to be on the same device, but {operation} found {devices}")


def _create(operation, *args, device, pin_memory=None, **kwargs):
    return GpuTensor(operation(*args, device="cpu", **kwargs), device)


def _copy(source, target, non_blocking=False):
    _on_host(target).copy_(_on_host(source))
    return target


def _attend(stock, query, key, value, attn_mask=None, **options):
    """torch would choose a kernel of the backend's own."""
    if not isinstance(query, GpuTensor):
        return stock(query, key, value, attn_mask, **options)
    _check_devices("attention", [one for one in (query, key, value, attn_mask) if one is not None])
    if attn_mask is not None and attn_mask.dtype not in (torch.bool, query.dtype):
        raise RuntimeError("invalid dtype for bias - should match query's dtype")
    on_cpu = (one if one is None else one.cpu() for one in (query, key, value, attn_mask))
    return stock(*on_cpu, **options).to(query.device)


@cache  # which also keeps the library, and so its kernels, alive
def install():
    """Give this process pretended GPUs, for good."""
    backend_registration._setup_privateuseone_for_python_backend(KIND, _GPUS)
    library = torch.library.Library("aten", "IMPL")
    factories = (
        aten.empty.memory_format, aten.empty_strided.default, aten.zeros.default, aten.ones.default, aten.full.default,
        aten.scalar_tensor.default, aten.arange.default, aten.arange.start, aten.arange.start_step,
    )  # fmt: skip
    for factory in factories:
        library.impl(factory, partial(_create, factory), "PrivateUse1")
    library.impl("_copy_from", _copy, "PrivateUse1")
    functional = torch.nn.functional
    functional.scaled_dot_product_attention = partial(_attend, functional.scaled_dot_product_attention)
    torch.accelerator.empty_cache, torch.accelerator.get_memory_info = _GPUS.empty_cache, _GPUS.mem_get_info
    torch.accelerator.device_count = _GPUS.device_count

    from transformers import modeling_utils

    # Both ask the device for things that only a real one has.
    modeling_utils.caching_allocator_warmup = modeling_utils.PreTrainedModel.set_use_kernels = lambda *_, **__: None
    return library


# The fixtures


def _real_accelerator():
    if torch.cuda.is_available():
        return torch.device("cuda", 0)
    return torch.device("mps", 0) if torch.backends.mps.is_available() else None


@pytest.fixture
def gpus():
    if not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this torch can't pretend a device")
    _GPUS.pretend(PLENTY)
    return _GPUS


@pytest.fixture
def accelerator(request):
    if not _IS_PRETENDING and (real := _real_accelerator()):
        return real
    request.getfixturevalue("gpus")
    return torch.device(KIND, 0) if _IS_PRETENDING else None  # the test will run elsewhere


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    names = pyfuncitem.fixturenames
    if _IS_PRETENDING or not ("gpus" in names or ("accelerator" in names and not _real_accelerator())):
        return None
    worker = _worker(pyfuncitem.config.rootpath)
    print(json.dumps(pyfuncitem.nodeid), file=worker.stdin, flush=True)
    if not (reply := worker.stdout.readline()):
        _worker.cache_clear()
        pytest.fail(f"The process with pretended GPUs ended with status {worker.wait()}.", pytrace=False)
    outcome, output = json.loads(reply)
    if outcome == "skipped":
        pytest.skip(output)
    if outcome != "passed":
        pytest.fail(output, pytrace=False)
    return True


# The subprocess


@cache
def _worker(root):
    command = [sys.executable, "-c", f"import {__name__} as module; module.serve()"]
    environment = os.environ | {_SWITCH: "1", "CUDA_VISIBLE_DEVICES": "", "PYTEST_ADDOPTS": ""}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    worker = subprocess.Popen(command, cwd=root, env=environment, **pipes)
    atexit.register(worker.communicate)  # which closes its input, and so ends it
    return worker


class _Outcome:
    word, reason = "failed", ""

    def pytest_runtest_logreport(self, report):
        if report.when == "call" or not report.passed:
            self.word, self.reason = report.outcome, report.longreprtext


def serve():
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # so that nothing else is taken for a reply
    for line in sys.stdin:
        outcome, output = _Outcome(), io.StringIO()
        with contextlib.redirect_stdout(output):
            pytest.main([json.loads(line), "-q", "--capture=sys", "-p", "no:cacheprovider"], plugins=[outcome])
        text = outcome.reason if outcome.word == "skipped" else output.getvalue()
        print(json.dumps([outcome.word, text]), file=replies, flush=True)


if _IS_PRETENDING:
    install()
