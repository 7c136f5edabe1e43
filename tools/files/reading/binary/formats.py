"""The table of binary formats, and how a file is told to be one of them."""

import importlib
import re
import warnings
from collections.abc import Callable
from typing import Final, NamedTuple, TypeVar

from starloop.bus.errors import InputError
from starloop.tools.files.reading.binary.isolation import Crash, isolated
from starloop.tools.files.reading.input_file import InputFile
from starloop.tools.files.reading.table import TableEntry
from starloop.tools.files.report import quoted

T = TypeVar("T")


class Format(NamedTuple):
    """`module` has a function `tables(source)`, and needs `extra`.

    `fragile`: its library can crash or hang on a damaged file.
    """

    name: str
    start: bytes
    module: str
    extra: str = ""
    fragile: bool = False

    def tables(self, source: InputFile) -> list[TableEntry]:
        source.report.read.append(self.name)
        source.report.place, source.report.context = "row", self.name
        entries: list[TableEntry] = self._reader(source)(source)
        return entries

    def guarded(self, source: InputFile, job: Callable[[], T]) -> T:
        """Do a job that reads the file. Whatever a library makes of bad bytes is an InputError."""

        def attempt() -> T:
            try:
                with warnings.catch_warnings(action="ignore"):
                    return job()
            except InputError:
                raise
            except MemoryError:
                raise source.too_large() from None
            except Exception as error:
                raise self._unreadable(source, quoted(str(error) or repr(error), 160)) from error

        self._reader(source)
        try:
            return isolated(source, attempt) if self.fragile else attempt()
        except Crash as crash:
            raise self._unreadable(source, str(crash)) from None

    def _reader(self, source: InputFile) -> Callable[[InputFile], list[TableEntry]]:
        try:
            module = importlib.import_module(f"{__package__}.{self.module}")
        except ImportError as error:
            raise source.report.error(
                f"is {self.name}, which needs an extra: pip install 'starloop[{self.extra}]'"
            ) from error
        reader: Callable[[InputFile], list[TableEntry]] = module.tables
        return reader

    def _unreadable(self, source: InputFile, cause: str) -> InputError:
        source.report.context = ""
        return source.report.error(f"is {self.name}, but cut short or damaged: {cause}")


ROS_FOLDER: Final = Format(
    "a ROS 2 bag", rb"rosbag2_bagfile_information:", "ros", "ros", fragile=True
)
FORMATS: Final = (
    Format("a Parquet file", rb"PAR1", "parquet", "parquet"),
    Format("a MATLAB 7.3 file", rb"MATLAB 7\.3", "hdf5", "hdf5", fragile=True),
    Format("a MATLAB file", rb"MATLAB 5\.0|.{124}(?:\0\x01IM|\x01\0MI)", "matlab", fragile=True),
    Format(
        "a MATLAB 4 file",
        rb"[\0-\x34]\0{3}.{8}[\0\1]\0{3}[\2-\x40]\0{3}[A-Za-z]",
        "matlab",
        fragile=True,
    ),
    # HDF5 may follow a block of the user's, whose size is a power of two.
    Format(
        "an HDF5 file", rb"(?:|.{512}|.{1024}|.{2048}|.{4096})\x89HDF", "hdf5", "hdf5", fragile=True
    ),
    Format("a FITS file", rb"SIMPLE  = ", "fits", "fits"),
    Format("an Excel workbook", rb"PK\x03\x04|\xd0\xcf\x11\xe0", "excel", "excel", fragile=True),
    Format("a PX4 ULog file", rb"ULog\x01\x125", "ulog", "ulog"),
    Format("a ROS 1 bag", rb"#ROSBAG V", "ros", "ros", fragile=True),
    Format("a ROS 2 bag in SQLite", rb"SQLite format 3\0", "ros", "ros", fragile=True),
    Format(
        "a ROS 2 MCAP file", rb"\x89MCAP0\r\n\x01.{8}\x04\0\0\0ros2", "ros", "ros", fragile=True
    ),
    Format("an MCAP file", rb"\x89MCAP", "ros", "ros", fragile=True),
    ROS_FOLDER,
)
_NOT_READ: Final = {
    rb"\x89MCAP.{,400}?\x08\0\0\0starloop.{,400}?format_version": "a Starloop recording already",
    rb"\x80[\x02-\x05][\x95c\]}(]": "a Python pickle, which could run code; save it as Parquet",
    rb"ARROW1": "an Arrow or Feather file; save it as Parquet",
    rb"\x93NUMPY": "a NumPy array; save it as text with numpy.savetxt",
    rb"CDF[\x01\x02\x05]": "a netCDF 3 file; `nccopy -k nc4` converts it to HDF5",
    rb"\xcd\xf3\0\x01|\xcd\xf2\x60\x02": "a NASA CDF file; save its variables as HDF5 or CSV",
    rb"DAF/CK|NAIF/DAF": "a SPICE kernel; sample it with ckgp and save the result as CSV",
    rb"\x0e\x03\x13\x01": "an HDF4 file; `h4toh5` converts it",
    rb"\xa3\x95\x80": "an ArduPilot log; `mavlogdump.py --format csv` converts it",
    rb"\x89PNG|\xff\xd8\xff|II\*\0|MM\0\*": "an image; to import timed images, give their folder",
    rb"%PDF": "a PDF document",
}


def binary_format(source: InputFile) -> Format | None:
    """None for text. A binary format that is known but not read is refused by its name."""
    for start, what in _NOT_READ.items():
        if re.match(start, source.head, re.S):
            raise source.report.error(f"is {what}")
    if source.is_folder and any(map(is_bag_part, (path.name for path in source.path.iterdir()))):
        return ROS_FOLDER
    return next((form for form in FORMATS if re.match(form.start, source.head, re.S)), None)


def is_bag_part(name: str) -> bool:
    return name.removesuffix(".zstd").endswith((".db3", ".mcap"))
