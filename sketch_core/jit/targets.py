"""What machine code is made for, and which of it a processor may run."""

from typing import Any, NamedTuple

# The levels of the x86-64 psABI, by LLVM's names for the instructions that each may use.
_V2 = frozenset({"cx16", "sahf", "popcnt", "crc32", "sse3", "ssse3", "sse4.1", "sse4.2"})
_V3 = _V2 | {"avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave"}
_V4 = _V3 | {"avx512f", "avx512bw", "avx512cd", "avx512dq", "avx512vl"}
# The fastest first. Processors that stop at v2 are too rare for code of their own.
_X86_LEVELS = {"x86-64-v4": _V4, "x86-64-v3": _V3, "x86-64": frozenset[str]()}
_OTHER_LEVELS = {"generic": frozenset[str]()}


class Target(NamedTuple):
    """In LLVM's terms: "x86_64-unknown-linux-gnu", "znver3" and "+avx2,-avx512f"."""

    triple: str
    processor: str
    features: str

    @classmethod
    def of(cls, codegen: Any) -> "Target":
        """This processor, unless numba's variables, such as NUMBA_CPU_FEATURES, describe another."""
        return cls(*codegen.magic_tuple())

    def portable(self) -> list["Target"]:
        """The levels that divide all processors of this architecture among them, the fastest first."""
        return [Target(self.triple, level, "") for level in self._levels()]

    def runnable(self) -> list["Target"]:
        """Itself, and then each level whose every instruction it has."""
        signs = {feature[1:]: feature[:1] for feature in self.features.split(",")}
        present = {feature for feature, sign in signs.items() if sign == "+"}
        return [self, *(level for level in self.portable() if self._levels()[level.processor] <= present)]

    def _levels(self) -> dict[str, frozenset[str]]:
        return _X86_LEVELS if self.triple.startswith("x86_64") else _OTHER_LEVELS
