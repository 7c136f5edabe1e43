"""The processors that the library can be built for."""

from typing import Final, NamedTuple


class Target(NamedTuple):
    """LLVM's names for a processor, and the C compiler that links for it."""

    triple: str
    cpu: str
    features: str
    compiler: str
    small: bool = False
    """Its flash is scarce, and its code is linked at a fixed address."""


TARGETS: Final = {
    "host": Target("", "", "", "cc"),  # its names are found when it is used
    "aarch64": Target("aarch64-unknown-linux-gnu", "generic", "", "aarch64-linux-gnu-gcc"),
    "cortex-m7": Target(
        "thumbv7em-unknown-none-eabihf",  # with only three parts it would mean soft floats
        "cortex-m7",
        "+fp-armv8d16,+fp64",
        "arm-none-eabi-gcc -mcpu=cortex-m7 -mthumb -mfloat-abi=hard -mfpu=fpv5-d16",
        small=True,
    ),
}
# Their names in other toolchains.
ALIASES: Final = {
    "native": "host",
    **dict.fromkeys(("arm64", "aarch64-linux", "aarch64-linux-gnu"), "aarch64"),
    "thumbv7em-none-eabihf": "cortex-m7",
    **{target.triple: name for name, target in TARGETS.items() if target.triple},
}
