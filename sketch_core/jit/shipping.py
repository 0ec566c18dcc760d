"""The machine code that a wheel ships: for the processor that builds it, and for each portable level.

Most of the time of compiling goes into numba's typing and LLVM's optimiser. Their result is bitcode that any processor
of the architecture can be given, so each further level costs only LLVM's last step, from bitcode to instructions.
"""

import gc
import pickle
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
from numba.core import registry, serialize

from sketch_core.jit.loop_cache import LoopCache
from sketch_core.jit.targets import Target


def shipped_targets() -> list[Target]:
    own = _own_target()
    return list(dict.fromkeys([own, *own.portable()]))


def ship_loaded_loops(folder: Path, target: Target) -> None:
    """Write into `folder` the loops that this process has loaded from the cache.

    Those are the ones that Python calls. Each holds its own copy of the loops that it calls in turn.
    """
    own = _own_target()
    loops: list[Any] = [found for found in gc.get_objects() if type(found) is registry.CPUDispatcher]
    for loop in loops:
        if isinstance(cache := loop._cache, LoopCache):
            for signature in loop.stats.cache_hits:
                content = cache.read(signature, own)
                assert content is not None
                cache.write(folder, signature, target, content if target == own else _retargeted(content, target))


def _own_target() -> Target:
    return Target.of(registry.cpu_target.target_context.codegen())


def _retargeted(content: bytes, target: Target) -> bytes:
    (name, form, (_, bitcode)), *description = pickle.loads(content)
    module = llvm.parse_bitcode(bitcode)
    for function in module.functions:
        # Each level passes vectors in other registers, so such a function must not be shared with code for another.
        if not function.is_declaration and any("<" in str(argument.type) for argument in function.arguments):
            function.linkage = llvm.Linkage.internal
    # As numba sets up its own machine.
    machine = llvm.Target.from_triple(target.triple).create_target_machine(
        cpu=target.processor,
        opt=3,
        reloc="static" if target.triple.startswith("x86") else "default",
        codemodel="jitdefault",
        jit=True,
    )
    return serialize.dumps(((name, form, (machine.emit_object(module), bitcode)), *description))
