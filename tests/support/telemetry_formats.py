"""Writers of each format that `starloop import` reads, through the formats' own libraries.

Each takes a path, seconds since START, and columns by name. A column may hold arrays.
"""

import bz2
import csv
import gzip
import io
import json
import lzma
import struct
import zipfile
from functools import partial

import h5py
import lz4.frame
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import zstandard
from astropy.io import fits
from mcap.writer import CompressionType, Writer
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore
from scipy.io import savemat
from telemetry_files import START, moments, stamps

IMU = "sensor_msgs/msg/Imu"


def unix(t):
    return START.timestamp() + t


def records(t, columns):
    cells = {"utc": stamps(t)} | {name: column.tolist() for name, column in columns.items()}
    return [dict(zip(cells, row, strict=True)) for row in zip(*cells.values(), strict=True)]


def text(path, t, columns):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, ["utc", *columns])
        writer.writeheader()
        writer.writerows(records(t, columns))


def zipped(data):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.csv", data)
    return file.getvalue()


def packed(pack, write, path, t, columns):
    write(path, t, columns)
    path.write_bytes(pack(path.read_bytes()))


def json_records(path, t, columns):
    path.write_text(json.dumps(records(t, columns)))


def json_document(path, t, columns):
    path.write_text(json.dumps({"mission": "x", "samples": records(t, columns)}, indent=2))


def json_columns(path, t, columns):
    path.write_text(json.dumps({"utc": stamps(t)} | {k: v.tolist() for k, v in columns.items()}))


def json_rows(path, t, columns):
    rows = [list(record.values()) for record in records(t, columns)]
    path.write_text(json.dumps([["utc", *columns], *rows]))


def parquet(path, t, columns):
    cells = {"time": moments(t)} | {name: column.tolist() for name, column in columns.items()}
    pq.write_table(pa.table(cells), path, write_page_checksum=True)


def hdf5(path, t, columns):
    with h5py.File(path, "w") as file:
        file["time"] = t
        file["time"].attrs["units"] = f"seconds since {START:%Y-%m-%dT%H:%M:%SZ}"
        file["housekeeping/volts"] = np.arange(11.0)
        for name, column in columns.items():
            file.create_dataset(f"adcs/{name.replace('/', '_')}", data=column, compression="gzip")


def hdf5_records(path, t, columns):
    columns = {"unix": unix(t)} | columns
    rows = np.empty(len(t), [(name, float, column.shape[1:]) for name, column in columns.items()])
    for name, column in columns.items():
        rows[name] = column
    with h5py.File(path, "w") as file:
        file["samples"] = rows


def fits_table(path, t, columns):
    """In TT, which is 69.184 s ahead of UTC at START."""
    table = [fits.Column("TIME", "D", "s", array=t + 36_000)]
    for name, column in columns.items():
        flat = column.reshape(len(t), -1)
        table.append(fits.Column(name, f"{flat.shape[1]}D", array=flat))
    hdu = fits.BinTableHDU.from_columns(table, name="ATTITUDE")
    hdu.header.update(MJDREFI=60353, MJDREFF=69.184 / 86400, TIMESYS="TT")
    hdu.writeto(path, overwrite=True, checksum=True)


def excel(path, t, columns):
    book = openpyxl.Workbook()
    book.active.append(["The samples are on the next sheet."])
    sheet = book.create_sheet("Samples")
    sheet.append(["utc", *columns])
    for moment, record in zip(moments(t), records(t, columns), strict=True):
        cells = [str(cell) if isinstance(cell, list) else cell for cell in record.values()]
        sheet.append([moment.replace(tzinfo=None), *cells[1:]])
    book.save(path)


def matlab(path, t, columns):
    """The samples run along the last axis, as Simulink logs them."""
    fields = {name: np.moveaxis(column, 0, -1) for name, column in columns.items()}
    with path.open("wb") as file:
        savemat(file, {"log": {"unix": unix(t), **fields}}, do_compression=True)


def matlab_73(path, t, columns):
    """MATLAB stores its arrays in HDF5 with the axes reversed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, column in ({"unix": unix(t)} | columns).items():
            file[name] = (column[:, None] if column.ndim == 1 else column).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")


# These hold whatever columns they are given.
GENERAL = {
    "CSV": text,
    "gzip": partial(packed, gzip.compress, text),
    "bzip2": partial(packed, bz2.compress, text),
    "xz": partial(packed, lzma.compress, text),
    "zstd": partial(packed, zstandard.ZstdCompressor(write_checksum=True).compress, text),
    "lz4": partial(packed, partial(lz4.frame.compress, content_checksum=True), text),
    "zip": partial(packed, zipped, text),
    "JSON records": json_records,
    "JSON document": json_document,
    "JSON columns": json_columns,
    "JSON rows": json_rows,
    "gzipped JSON": partial(packed, gzip.compress, json_records),
    "Parquet": parquet,
    "HDF5": hdf5,
    "HDF5 records": hdf5_records,
    "FITS": fits_table,
    "gzipped FITS": partial(packed, gzip.compress, fits_table),
    "Excel": excel,
    "MATLAB": matlab,
    "MATLAB 7.3": matlab_73,
}


def ulog(path, t, q, rate):
    def record(kind, body):
        return struct.pack("<Hc", len(body), kind) + body

    parts = [b"ULog\x01\x125\x01" + bytes(8), record(b"B", bytes(40))]
    parts.append(record(b"F", b"vehicle_attitude:uint64_t timestamp;double[4] q;"))
    parts.append(record(b"F", b"sensor_combined:uint64_t timestamp;double[3] gyro_rad;"))
    parts += [record(b"A", b"\0\0\0vehicle_attitude"), record(b"A", b"\0\1\0sensor_combined")]
    for us, one, other in zip(np.rint(unix(t) * 1e6).astype(int), q, rate, strict=True):
        parts.append(record(b"D", struct.pack("<HQ4d", 0, us, *np.roll(one, 1))))
        parts.append(record(b"D", struct.pack("<HQ3d", 1, us, *other)))
    path.write_bytes(b"".join(parts))


def imu_messages(store, t, q, rate, **header):
    """Each is logged 3 s after its stamp."""
    types, zeros = store.types, np.zeros(9)
    vector, quaternion = (types[f"geometry_msgs/msg/{name}"] for name in ("Vector3", "Quaternion"))
    for seconds, one, other in zip(t, q, rate, strict=True):
        ns = int(START.timestamp()) * 10**9 + round(seconds * 1e9)
        stamp = types["builtin_interfaces/msg/Time"](*divmod(ns, 10**9))
        head = types["std_msgs/msg/Header"](stamp=stamp, frame_id="imu", **header)
        parts = quaternion(*one), zeros, vector(*other), zeros, vector(0, 0, 9.8), zeros
        yield ns + 3 * 10**9, types[IMU](head, *parts)


def ros1(path, t, q, rate):
    store = get_typestore(Stores.ROS1_NOETIC)
    path.unlink(missing_ok=True)
    bag = rosbag1.Writer(path)
    bag.set_compression(bag.CompressionFormat.BZ2)
    with bag:
        topic = bag.add_connection("/imu/data", IMU, typestore=store)
        for ns, message in imu_messages(store, t, q, rate, seq=0):
            bag.write(topic, ns, store.serialize_ros1(message, IMU))


def ros2_folder(path, t, q, rate):
    store = get_typestore(Stores.ROS2_HUMBLE)
    with rosbag2.Writer(path, version=8) as bag:
        topic = bag.add_connection("/imu/data", IMU, typestore=store)
        for ns, message in imu_messages(store, t, q, rate):
            bag.write(topic, ns, store.serialize_cdr(message, IMU))


def ros2_sqlite(path, t, q, rate):
    ros2_folder(folder := path.with_name("bag"), t, q, rate)
    next(folder.glob("*.db3")).replace(path)


def ros2_mcap(compression, path, t, q, rate):
    store = get_typestore(Stores.ROS2_HUMBLE)
    with path.open("wb") as file:
        bag = Writer(file, compression=compression, chunk_size=4000)
        bag.start("ros2")
        schema = bag.register_schema(IMU, "ros2msg", store.generate_msgdef(IMU, 2)[0].encode())
        topic = bag.register_channel("/imu/data", "cdr", schema)
        for ns, message in imu_messages(store, t, q, rate):
            bag.add_message(topic, ns, bytes(store.serialize_cdr(message, IMU)), ns)
        bag.finish()


def nasa42_folder(path, t, q, rate):
    path.mkdir()
    np.savetxt(path / "qbn.42", q)
    np.savetxt(path / "wbn.42", rate)
    (path / "UTC.42").write_text("\n".join([*stamps(t, "%Y:%m:%d:%H:%M:%S.%f"), ""]))


def nasa42_socket(path, t, q, rate):
    lines = []
    for stamp, one, other in zip(stamps(t, "%Y-%j-%H:%M:%S.%f"), q, rate, strict=True):
        qn, wn = (" ".join(map(repr, part.tolist())) for part in (one, other))
        lines += [f"TIME {stamp}", f"SC[0].qn = [{qn}]", f"SC[0].wn = [{wn}]", "[ENDMSG]"]
    path.write_text("\n".join([*lines, ""]))


# These define their own fields, and take quaternions and rates.
TYPED = {
    "ULog": ulog,
    "ROS 1": ros1,
    "ROS 2 folder": ros2_folder,
    "ROS 2 SQLite": ros2_sqlite,
    "ROS 2 MCAP, zstd": partial(ros2_mcap, CompressionType.ZSTD),
    "ROS 2 MCAP, lz4": partial(ros2_mcap, CompressionType.LZ4),
    "42 folder": nasa42_folder,
    "42 socket": nasa42_socket,
}


def write(name, path, t, q, rate):
    """A file of any format that states all its conventions but the direction."""
    if name in TYPED:
        TYPED[name](path, t, q, rate)
    else:
        columns = {f"q{axis}": part for axis, part in zip("xyzw", q.T, strict=True)}
        GENERAL[name](path, t, columns | {"rate_rad_s": rate})
    return path
