"""Images, as ImageJ, ITK and scanners save them."""

import gzip
import io
import struct
import zlib

import imagecodecs
import nrrd
import numpy as np
import pytest
import tifffile
from PIL import Image

from mh2m_dolfinx import read_image
from mh2m_dolfinx.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SHAPE = (5, 4, 3)
# Indexed [z, y, x], as in a file. Each voxel holds its place there.
STACK = np.arange(60, dtype=np.uint8).reshape(SHAPE[::-1])
WIDTHS = [0.5, 0.25, 1.5]
COLOURS = np.arange(768).reshape(3, 256)[:, ::-1].astype(np.uint16) * 80
ZYX = {"axes": "ZYX"}


@pytest.fixture
def read(tmp_path):
    def read(data, name="scan", **options):
        (tmp_path / name).write_bytes(data)
        return read_image(tmp_path / name, **options)

    return read


def check(image, values=STACK, widths=(1, 1, 1)):
    assert image.values.T.tolist() == values.tolist()
    assert [h[0] for h in image.spacing] == pytest.approx(widths)


def tiff(values=STACK, **options):
    tifffile.imwrite(file := io.BytesIO(), values, **{"photometric": "minisblack"} | options)
    return file.getvalue()


def imagej(values=STACK, resolution=(2, 4), **metadata):
    return tiff(values, imagej=True, resolution=resolution, metadata=ZYX | metadata)


def ome(**sizes):
    return tiff(ome=True, metadata=ZYX | {f"PhysicalSize{key}": h for key, h in sizes.items()})


def picture(values, kind, palette=None):
    image = Image.fromarray(values)
    if palette:
        image.putpalette(palette)
    image.save(file := io.BytesIO(), kind)
    return file.getvalue()


def bmp(pixels, bits, greys, size=(4, 1)):
    palette = b"".join(bytes([grey, grey, grey, 0]) for grey in greys)
    fields = (0, 0, 54 + len(palette), 40, *size, 1, bits, 0, 0, 0, 0, len(greys), 0)
    return b"BM" + struct.pack("<4I2i2H6I", *fields) + palette + bytes(pixels)


def nrrd_file(*lines, data=STACK.data, sizes="5 4 3", encoding="raw"):
    fields = (f"dimension: {len(sizes.split())}", f"sizes: {sizes}", f"encoding: {encoding}")
    return "\n".join(["NRRD0005", "type: uchar", *fields, *lines, "\n"]).encode() + bytes(data)


def meta(data=STACK.data, name="LOCAL", **fields):
    fields = {"NDims": 3, "DimSize": "5 4 3", "ElementType": "MET_UCHAR"} | fields
    lines = [f"{key} = {value}\n" for key, value in (fields | {"ElementDataFile": name}).items()]
    return "".join(lines).encode() + bytes(data)


def npy(values):
    np.save(file := io.BytesIO(), values)
    return file.getvalue()


FILES = {
    "tiff": tiff(metadata=None),
    "lzw": tiff(compression="lzw"),
    "imagej": imagej(resolution=(1, 1)),
    "ome": ome(),
    "nrrd": nrrd_file(),
    "nrrd gzip": nrrd_file(data=gzip.compress(STACK.tobytes(), mtime=0), encoding="gzip"),
    "mha": meta(),
    "mha zlib": meta(zlib.compress(STACK), CompressedData=True),
    "npy": npy(STACK.T),
    "png": picture(STACK[0], "png"),
    "bmp": picture(STACK[0], "bmp"),
}


@pytest.mark.parametrize("name", FILES)
def test_x_runs_fastest(read, name):
    values = read(FILES[name]).values
    assert values.shape == (5, 4, 1 if name in ("png", "bmp") else 3)
    assert all(value == x + 5 * y + 20 * z for (x, y, z), value in np.ndenumerate(values))


@pytest.mark.parametrize("name", FILES)
def test_a_cut_file_is_refused_unless_all_voxels_are_left(read, name):
    data = FILES[name]
    whole = read(data).values.tolist()
    with pytest.raises(InputError, match="cut short"):
        read(data[: len(data) * 2 // 3])
    for size in range(0, len(data), 7):
        try:
            assert read(data[:size]).values.tolist() == whole
        except InputError:
            continue


@pytest.mark.parametrize("compression", [None, "lzw", "deflate", "packbits"])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("dtype", ["?", "u1", "u2", "i2", "u4", "f4"])
def test_tiff_types(read, dtype, order, compression):
    values = STACK % 3 == 0 if dtype == "?" else STACK.astype(dtype) * 4
    image = read(tiff(values, byteorder=order, compression=compression))
    check(image, values)
    assert image.values.dtype == dtype


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (STACK, {"bigtiff": True}),
        (STACK, {"tile": (16, 16)}),
        (STACK, {"resolution": (300, 300)}),
        (STACK, {"photometric": "palette", "colormap": COLOURS}),
        (STACK, {"imagej": True, "truncate": True, "metadata": ZYX}),  # As above 4 GB.
        (np.stack([STACK] * 3, 3), {"photometric": "rgb"}),
        (np.stack([STACK] * 3, 1), {"photometric": "rgb", "planarconfig": "separate"}),
        (np.stack([STACK] * 3 + [0 * STACK + 255], 3), {"photometric": "rgb"}),
    ],
)
def test_tiff_layouts(read, values, options):
    check(read(tiff(values, **options)))


def test_tiff_written_page_by_page_with_a_thumbnail(read):
    with tifffile.TiffWriter(file := io.BytesIO()) as writer:
        for page in STACK:
            writer.write(page)
        writer.write(STACK[0, ::2, ::2], subfiletype=1)
    check(read(file.getvalue()))


def test_ome_file_of_two_images_is_not_one_stack(read):
    with tifffile.TiffWriter(file := io.BytesIO(), ome=True) as writer:
        for page in STACK[:2]:
            writer.write(page)
    with pytest.raises(InputError, match="has 2 images"):
        read(file.getvalue())


@pytest.mark.parametrize(
    "data",
    [
        imagej(spacing=1.5, unit="um"),
        imagej(spacing=1500, unit="microns", zunit="nm"),
        imagej(spacing=1500, unit="\\u00B5m", zunit="nm"),
        ome(X=0.5, Y=0.25, Z=1.5),
        ome(X=0.5, Y=0.25, Z=1.5e-6, ZUnit="m"),
        nrrd_file("spacings: 0.5 0.25 1500", 'units: "mm" "mm" "um"'),
        nrrd_file("space directions: (0,0.5,0) (-0.25,0,0) (0,0,1.5)"),
        nrrd_file("space directions: (.5,0,0) (0,.25,0) (0,0,.15)", 'space units: "mm" "mm" "cm"'),
        nrrd_file("kinds: list space space space", "spacings: nan .5 .25 1.5", sizes="1 5 4 3"),
        meta(ElementSpacing="0.5 0.25 1.5", TransformMatrix="0 1 0 -1 0 0 0 0 1"),
        meta(ElementSize="0.5 0.25 1.5"),
    ],
    ids=len,
)
def test_spacing(read, data):
    check(read(data), widths=WIDTHS)


@pytest.mark.parametrize(
    ("data", "widths", "message"),
    [
        (imagej(), (0.5, 0.25, 0.5), "no distance between its slices"),
        (ome(X=2, Y=2), (2, 2, 2), "no distance between its slices"),
        (tiff(resolution=(2, 4)), (1, 0.5, 1), "no distance between its slices"),
        (imagej(spacing=1.5, unit="um", zunit="ell"), WIDTHS, "not converted"),
        (imagej(resolution=(1, 1), axes="CYX"), (1, 1, 1), "3 channels, which are read as slices"),
        (imagej(resolution=(1, 1), axes="TYX"), (1, 1, 1), "3 times, which are read as slices"),
        (tiff(photometric="miniswhite"), (1, 1, 1), "0 as white"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_guess_is_announced(read, data, widths, message):
    with pytest.warns(UserWarning, match=message):
        check(read(data), widths=widths)


def test_given_spacing(read):
    check(read(imagej(), spacing=WIDTHS), widths=WIDTHS)
    with pytest.warns(UserWarning, match="replaces that of the file"):
        check(read(imagej(spacing=2), spacing=(1, 2, 3)), widths=(1, 2, 3))


@pytest.mark.parametrize(
    ("data", "values"),
    [
        (picture(STACK[0] % 3 == 0, "png"), STACK[0] % 3 == 0),
        (picture(STACK[0] % 3 == 0, "bmp"), STACK[0] % 3 == 0),
        (picture(STACK[0] * np.uint16(300), "png"), STACK[0] * np.uint16(300)),
        (picture(STACK[0], "png", list(range(60, 0, -1))), STACK[0]),
        (picture(np.dstack([STACK[0]] * 3), "bmp"), STACK[0]),
        (imagecodecs.png_encode(np.dstack([STACK[0].astype("u2")] * 3)), STACK[0]),
        (bmp([0, 1, 1, 0], 8, [0, 255]), np.array([[0, 1, 1, 0]])),
        (bmp([0x01, 0x20, 0, 0], 4, [0, 1, 2]), np.array([[0, 1, 2, 0]])),
    ],
    ids=["1-bit", "1-bit bmp", "16-bit", "palette", "rgb", "16-bit rgb", "two greys", "4-bit"],
)
def test_pictures(read, data, values):
    check(read(data), values[None])


def test_no_changed_byte_of_a_png_file_passes(read):
    data = FILES["png"]
    for at in range(8, len(data) - 12):
        with pytest.raises(InputError):
            read(data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :])


def save_slices(folder, names):
    for name, values in zip(names.split(), STACK, strict=False):
        Image.fromarray(values).save(folder / name)


@pytest.mark.parametrize(
    "names", ["s9.tif s10.tif s11.tif", "8um_0.png 8um_5.png 8um_10.png", "01.BMP 02.bmp 03.bmp"]
)
def test_folder(tmp_path, names):
    save_slices(tmp_path, names)
    (tmp_path / "scan.log").write_text("Pixel size = 8")
    (tmp_path / "._s9.tif").write_text("Left by macOS")
    check(read_image(tmp_path))
    save_slices(tmp_path, "preview.png")
    with pytest.warns(UserWarning, match="left out.*preview"):
        check(read_image(tmp_path))


def test_folder_with_a_pixel_size(tmp_path):
    for z, values in enumerate(STACK):
        (tmp_path / f"{z}.tif").write_bytes(imagej(values, axes="YX"))
    with pytest.warns(UserWarning, match="no distance between its slices"):
        check(read_image(tmp_path), widths=(0.5, 0.25, 0.5))


@pytest.mark.parametrize(
    ("names", "last", "message"),
    [
        ("s1.png s2.png s4.png", None, "s4.png follows s2.png"),
        ("s1.png s01.png s2.png", None, "not numbered evenly"),
        ("top.png bottom.png", None, "not named alike"),
        ("", None, "no TIFF, PNG or BMP"),
        ("1.tif 2.tif", tiff(STACK[0, :2]), "3.tif differs from 1.tif"),
        ("1.tif 2.tif", tiff(), "3.tif: This is a whole stack"),
        ("1.tif 2.tif", b"", "3.tif: The image is corrupt"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_folder(tmp_path, names, last, message):
    save_slices(tmp_path, names)
    if last is not None:
        (tmp_path / "3.tif").write_bytes(last)
    with pytest.raises(InputError, match=message):
        read_image(tmp_path)


@pytest.mark.parametrize("dtype", ["u1", "<u2", ">u2", "<i2", "<i4", ">i4", "<f4", ">f4", "<f8"])
def test_raw_types(read, dtype):
    values = (STACK / (7 if "f" in dtype else 1) - 9 * (dtype == "<i2")).astype(dtype)
    check(read(values.tobytes(), shape=SHAPE, dtype=dtype), values)
    if dtype[0] == ">" or dtype == "<i2":
        with pytest.warns(UserWarning, match=f"look like '{dtype}'"):
            check(read(values.tobytes(), shape=SHAPE), values)
    else:
        check(read(values.tobytes(), shape=SHAPE), values)


@pytest.mark.parametrize("name", ["scan.RAW", "scan.raw.gz"])
@pytest.mark.parametrize(
    ("labels", "dtype"),
    [
        ((0, 1), "<f4"),
        ((0, 255), "<i4"),
        ((48, 49), "u1"),
        ((87, 182), "u1"),
        ((87, 182), "<u2"),
        ((0, 65535), "<u2"),
    ],
)
def test_raw_labels(read, labels, dtype, name):
    values = np.array(labels, dtype)[STACK % 7 // 4]
    data = gzip.compress(values.tobytes()) if name.endswith("gz") else values.tobytes()
    check(read(data, name, shape=SHAPE), values)


def test_a_table_stays_one_under_the_name_of_a_raw_file(read):
    check(read(b"1 2 3\n4 5 6\n", "k.raw", shape=(3, 2)), np.array([[[1, 2, 3], [4, 5, 6]]]))


LETTERS = np.array([87, 182], np.uint8)[STACK % 7 // 4].tobytes()
NOISE = np.random.default_rng(0).bytes(120)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (b"", {}, "empty. Copy"),
        (LETTERS, {}, "give its numbers of voxels"),
        (LETTERS[:-1], {"shape": SHAPE}, "has 59 bytes"),
        (LETTERS, {"shape": SHAPE, "dtype": "uint16"}, "has 60 bytes.* has 120"),
        (LETTERS, {"shape": (2, 2)}, "more than 32 bytes"),
        (LETTERS, {"shape": (5, 2, 3)}, "8-bit image with 2 times"),
        (LETTERS, {"shape": (5, 1, 3)}, "8-bit image with 4 times"),
        (LETTERS, {"shape": SHAPE, "dtype": "complex"}, "not known"),
        (STACK.astype("<u2").tobytes(), {"shape": (5, 4, 6)}, "Every other byte"),
        (NOISE, {"shape": SHAPE}, "several ways"),
        ((STACK % 2).astype(">f4").tobytes(), {"shape": SHAPE}, "'<i4' or '>f4'"),
        ((STACK % 2 * 0.7).astype(">f4").tobytes(), {"shape": SHAPE}, "'<f4' or '>f4'"),
        (b"2\n2\n", {"shape": (2, 2)}, "If it is a raw image"),
        (FILES["npy"], {"dtype": "uint8"}, "Leave out --dtype"),
        (FILES["tiff"], {"dtype": "uint8"}, "Leave out --dtype"),
        (FILES["tiff"], {"shape": (3, 4, 5)}, "gives 5 x 4 x 3"),
        (gzip.compress(FILES["tiff"]), {}, "Unpack it"),
        (picture(STACK.T.copy(), "png"), {}, "colours"),
        (tiff(STACK.T, photometric="rgb"), {}, "colours"),
        (imagej(np.stack([STACK] * 2, 1), axes="ZCYX"), {}, "one channel"),
        (nrrd_file("kinds: RGB-color domain domain", sizes="3 5 4"), {}, "colours"),
        (nrrd_file("space directions: (1,0,0) (1,1,0) (0,0,1)"), {}, "right angles"),
        (nrrd_file("data file: gone.raw", data=b""), {}, "gone.raw is missing"),
        (meta(TransformMatrix="1 0 0 0.6 0.8 0 0 0 1"), {}, "right angles"),
        (meta(ElementNumberOfChannels=3), {}, "colours"),
        (meta(b"", "gone.raw"), {}, "gone.raw is missing"),
        (meta(b"", "LIST"), {}, "several files"),
        (meta(b"", "a.raw").replace(b"\n", b"\r"), {}, "CR alone"),
        (meta(NOISE), {}, "60 bytes of data, but there are 120"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(read, data, options, message):
    with pytest.raises(InputError, match=message):
        read(data, "scan.raw", **options)


@pytest.mark.filterwarnings("ignore:.*utcnow:DeprecationWarning")
@pytest.mark.parametrize("encoding", ["raw", "gzip", "bzip2", "ascii"])
@pytest.mark.parametrize("name", ["scan.nrrd", "scan.nhdr"])
@pytest.mark.parametrize("dtype", ["u1", ">i2", "<f8"])
def test_nrrd(tmp_path, dtype, name, encoding):
    header = {"encoding": encoding, "spacings": WIDTHS}
    nrrd.write(str(tmp_path / name), STACK.T.astype(dtype), header)
    check(read_image(tmp_path / name), widths=WIDTHS)


@pytest.mark.parametrize("is_compressed", [False, True])
@pytest.mark.parametrize("name", ["LOCAL", "my scan.raw"])
@pytest.mark.parametrize(("dtype", "kind"), [("u1", "UCHAR"), (">i2", "SHORT"), ("<f4", "FLOAT")])
def test_metaimage(read, tmp_path, dtype, kind, name, is_compressed):
    data = (zlib.compress if is_compressed else bytes)(STACK.astype(dtype))
    (tmp_path / name).write_bytes(data)
    fields = {"CompressedData": is_compressed, "BinaryDataByteOrderMSB": dtype[0] == ">"}
    check(read(meta(data * (name == "LOCAL"), name, ElementType=f"MET_{kind}", **fields)))


@pytest.mark.parametrize("size", [4, -1])
def test_metaimage_skips_the_header_of_its_data(read, tmp_path, size):
    (tmp_path / "a.raw").write_bytes(b"head" + STACK.tobytes())
    check(read(meta(b"", "a.raw", HeaderSize=size)))


def huge_tiff():
    with tifffile.TiffFile(file := io.BytesIO(tiff(STACK[0], metadata=None))) as opened:
        for name in ("ImageWidth", "ImageLength"):
            opened.pages[0].tags[name].overwrite(10**9)
    return file.getvalue()


@pytest.mark.timeout(20)
@pytest.mark.parametrize(
    ("data", "shape"),
    [
        (huge_tiff(), None),
        (bmp([0] * 4, 8, [0, 9], (10**9, 10**9)), None),
        (nrrd_file(sizes="9000000 9000000 9000000"), None),
        (meta(DimSize="9000000 9000000 9000000"), None),
        (STACK.tobytes(), (10**6,) * 3),
    ],
    ids=["tiff", "bmp", "nrrd", "mha", "raw"],
)
def test_more_than_memory_holds(read, data, shape):
    with pytest.raises(InputError, match=r"voxels needs about .* of memory"):
        read(data, shape=shape)
