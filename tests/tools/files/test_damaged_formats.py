"""Files that are cut, corrupted, or would expand past the limit."""

import gzip
import os
import resource
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zstandard
from mcap.writer import Writer
from scipy.io import savemat
from telemetry_files import body, imported, rates
from telemetry_formats import GENERAL, TYPED, excel, write

from starloop.tools.api import InputError

T = np.arange(200) * 0.5
# Plain text has no end to miss, and its bad rows are skipped.
NAMES = [name for name in (*GENERAL, *TYPED) if name != "CSV"]


def sample(name, folder):
    """The path to import, and the file that holds the data."""
    path = write(name, folder / "file", T, body(T).as_quat(), rates(T))
    parts = [*path.glob("*.db3"), *path.glob("wbn.42")] if path.is_dir() else [path]
    return path, parts[0]


@pytest.mark.parametrize("name", NAMES)
def test_a_cut_file_is_refused(tmp_path, name):
    path, part = sample(name, tmp_path)
    data = part.read_bytes()
    for share in 0.02, 0.5, 0.9:
        part.write_bytes(data[: int(share * len(data)) | 1])
        with pytest.raises(InputError) as refusal:
            imported(tmp_path, gyro=path)
        assert str(refusal.value).replace("\n", "").isprintable()


@pytest.mark.parametrize("name", NAMES)
def test_a_corrupted_file_is_refused(tmp_path, name):
    path, part = sample(name, tmp_path)
    data = part.read_bytes()
    keep = len(data) // 20
    part.write_bytes(data[:keep] + np.random.default_rng(1).bytes(len(data) - keep))
    with pytest.raises(InputError) as refusal:
        imported(tmp_path, gyro=path)
    assert str(refusal.value).replace("\n", "").isprintable()


@pytest.mark.parametrize("name", ["ULog", "ROS 2 MCAP, zstd", "42 socket", "42 folder"])
def test_what_is_left_of_a_log_can_be_read(tmp_path, name):
    path, part = sample(name, tmp_path)
    os.truncate(part, part.stat().st_size // 2 | 1)
    with pytest.raises(InputError, match="partial=true"):
        imported(tmp_path, gyro=path)
    gyro = imported(tmp_path, "data.gyro.partial=true", gyro=path).gyro
    assert gyro.warnings and 50 < gyro.messages < 150
    assert (gyro.columns["rate"] == rates(T)[: gyro.messages]).all()


def gzip_of_one_row(path):
    path.write_bytes(gzip.compress(b"0,0,0,0\n" * 2**20) * 400)


def zstd_of_one_row(path):
    path.write_bytes(zstandard.compress(b"0,0,0,0\n" * 2**20) * 400)


def hdf5_never_written(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("time", (15_000_000,), float, chunks=(1000,))
        file.create_dataset("rate_rad_s", (15_000_000, 3), float, chunks=(1000, 3))


def parquet_of_one_value(path):
    zeros = pa.table(dict.fromkeys(["t", "wx", "wy", "wz"], np.zeros(10**6, np.int8)))
    with pq.ParquetWriter(path, zeros.schema) as writer:
        for _ in range(15):
            writer.write_table(zeros)


def matlab_of_zeros(path):
    with path.open("wb") as file:
        savemat(file, {"rate": np.zeros((4_000_000, 3))}, do_compression=True)


def excel_with_a_far_cell(path):
    excel(whole := path.with_name("whole"), T, {"rate_rad_s": rates(T)})
    far = b'<row r="1048576"><c r="XFD1048576"><v>1</v></c></row></sheetData>'
    with zipfile.ZipFile(whole) as source, zipfile.ZipFile(path, "w") as book:
        for name in source.namelist():
            book.writestr(name, source.read(name).replace(b"</sheetData>", far))


def mcap_of_zeros(path):
    with path.open("wb") as file:
        bag = Writer(file)
        bag.start("ros2")
        topic = bag.register_channel("/image", "cdr", 0)
        for _ in range(30):
            bag.add_message(topic, 0, bytes(2**24), 0)
        bag.finish()


@pytest.mark.parametrize(
    "make",
    [
        gzip_of_one_row,
        zstd_of_one_row,
        hdf5_never_written,
        parquet_of_one_value,
        matlab_of_zeros,
        excel_with_a_far_cell,
        mcap_of_zeros,
    ],
)
def test_a_file_that_would_expand_is_refused_under_a_memory_cap(tmp_path, make):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (1500 * 1024**2,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (20, 20))

    make(tmp_path / "file")
    main = "from starloop.tools.cli.main import main; main()"
    command = [sys.executable, "-c", main, "import", "demo", "--data=gyro=file", "--out=a.mcap"]
    env = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        command, cwd=tmp_path, env=env, preexec_fn=cap, capture_output=True, text=True
    )
    assert done.returncode == 2, done.stderr
    assert "limit" in done.stderr and "Traceback" not in done.stderr
