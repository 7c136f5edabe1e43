"""The static library: one object of code, which is the same for all scenarios, and one of data."""

import contextlib
import ctypes
import io
import struct
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, Final, NamedTuple

import llvmlite.binding as llvm
from elftools.elf.constants import SH_FLAGS
from elftools.elf.elffile import ELFFile

from starloop.fsw.estimator.io import onboard
from starloop.fsw.jit import machine_code
from starloop.fsw.jit.cache import cached_bytes
from starloop.fsw.jit.compiler import backend, c_entry
from starloop.fsw.jit.fingerprint import fingerprint
from starloop.fsw.jit.records import Integers
from starloop.tools.firmware.targets import TARGETS, Target

_FUNCTIONS: Final = {f"starloop_{function.__name__}": function for function in onboard.FUNCTIONS}
_MAGIC: Final = b"!<arch>\n"


class Library(NamedTuple):
    archive: bytes
    code_bytes: int
    constant_bytes: int
    undefined: list[str]


def build(words: Integers, target: Target) -> Library:
    """`words` is the estimator's memory as `starloop_init` is to write it."""
    data = c_entry.initialiser("starloop_init", words, "starloop_begin")
    objects = {
        "scenario.o": _object_file(data, ["starloop_init"], target),
        "estimator.o": _estimator(target),
    }
    files: dict[str, Any] = {name: ELFFile(io.BytesIO(code)) for name, code in objects.items()}
    sizes = {False: 0, True: 0}
    for section in (section for file in files.values() for section in file.iter_sections()):
        if section["sh_flags"] & SH_FLAGS.SHF_ALLOC:
            sizes[bool(section["sh_flags"] & SH_FLAGS.SHF_EXECINSTR)] += section["sh_size"]
    defined = {symbol: name for name, file in files.items() for symbol in _symbols(file, True)}
    needed = {symbol for file in files.values() for symbol in _symbols(file, False)} - {*defined}
    return Library(_archive(objects, defined), sizes[True], sizes[False], sorted(needed))


@contextlib.contextmanager
def loaded() -> Iterator[dict[str, Callable[..., int]]]:
    """The functions of the library for this Linux machine, by their names in `onboard`."""
    code = _estimator(host_target())
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine()
    with llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine) as engine:
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        yield {
            function.__name__: ctypes.CFUNCTYPE(ctypes.c_int)(engine.get_function_address(name))
            for name, function in _FUNCTIONS.items()
        }


def host_target() -> Target:
    return Target(*machine_code.host(), TARGETS["host"].compiler)


def _estimator(target: Target) -> bytes:
    """Its IR serves all targets."""
    found = fingerprint(onboard.FUNCTIONS, *map(c_entry.examples, onboard.FUNCTIONS))
    for_target = fingerprint([], found.digest, target, Path(__file__).read_bytes())
    with machine_code.compiling(found) as step:

        def bitcode() -> bytes:
            step("inferring types")
            routines = {name: c_entry.typed(function) for name, function in _FUNCTIONS.items()}
            step("writing LLVM IR")
            return bytes(c_entry.module_of(routines).as_bitcode())

        def code() -> bytes:
            name = f"kernels/firmware_{found.digest}.bc"
            module = llvm.parse_bitcode(cached_bytes(name, bitcode))
            step("optimising")
            return _object_file(module, _FUNCTIONS, target)

        return cached_bytes(f"kernels/firmware_{for_target.digest}.o", code)


def _object_file(module: Any, exported: Collection[str], target: Target) -> bytes:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(target.triple).create_target_machine(
        target.cpu, target.features, reloc="static" if target.small else "pic", codemodel="small"
    )
    for function in module.functions:
        for attribute in ("nounwind", *("optsize", "minsize") * target.small):
            function.add_function_attribute(attribute)
    backend.optimise(module, machine, exported, widen_loops=False)
    return bytes(machine.emit_object(module))


def _symbols(file: Any, defined: bool) -> list[str]:
    return [
        symbol.name
        for symbol in file.get_section_by_name(".symtab").iter_symbols()
        if symbol["st_info"]["bind"] == "STB_GLOBAL"
        and (symbol["st_shndx"] != "SHN_UNDEF") == defined
    ]


def _archive(objects: Mapping[str, bytes], defined: Mapping[str, str]) -> bytes:
    """GNU's `ar` format. Its first member tells the linker where each symbol is defined."""

    def member(name: str, data: bytes) -> bytes:
        header = f"{name + '/':16}{0:<12}{0:<6}{0:<6}{644:<8}{len(data):<10}`\n"
        return header.encode() + data + b"\n" * (len(data) % 2)

    def index(places: Mapping[str, int]) -> bytes:
        numbers = [len(defined), *(places[name] for name in defined.values())]
        names = b"".join(symbol.encode() + b"\0" for symbol in defined)
        return member("", struct.pack(f">{len(numbers)}I", *numbers) + names)

    start, body, places = len(_MAGIC + index(dict.fromkeys(objects, 0))), b"", {}
    for name, data in objects.items():
        places[name] = start + len(body)
        body += member(name, data)
    return _MAGIC + index(places) + body
