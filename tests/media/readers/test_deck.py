"""Eclipse decks: keywords, includes, mistakes, and seeded random decks."""

import gzip
import itertools
import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.readers import read_permeability

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=120)

BASE = """DIMENS
2 2 2 /
DX
8*10 /
DY
8*20 /
DZ
4*1 4*3 /
PERMX
1 2 3 4 5 6 7 8 /
COPY
PERMX PERMY /
PERMX PERMZ /
/
"""
KX = [1, 2, 3, 4, 5, 6, 7, 8]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("deck") / "CASE.DATA"

    def read(text, **options):
        path.write_text(text)
        return read_permeability(path, **options)

    return read


def kx(medium):
    return list(medium.permeability[0].ravel(order="F"))


@pytest.mark.parametrize(
    ("extra", "expected"),
    [
        ("PERMX 2*1.5D1 6*2e-1/ a comment, isn't it", [15] * 2 + [0.2] * 6),
        ("PERMX-- mD\n3* 9 -- 1 2 /\n* 3*0\n/", [1, 2, 3, 9, 5, 0, 0, 0]),
        ("ACTNUM\n0 7*1 /\nPERMX\n-999 7* /", [0, *KX[1:]]),
        ("EQUALS\nACTNUM 0 1 2 1 2 2 2 /\n/", [1, 2, 3, 4, 0, 0, 0, 0]),
        (
            "BOX\n2 2 1 2 2 2 /\nPERMX\n60 80 /\nENDBOX\nADD\nPERMX 1 /\n/",
            [2, 3, 4, 5, 6, 61, 8, 81],
        ),
        ("BOX\n1 1 4* /\nMULTIPLY\n'PERMX' 10 6* /\n/", [10, 2, 30, 4, 50, 6, 70, 8]),
        ("BOX\n1 1 4* /\nBOX\n4* 2 2 /\nADD\nPERMX 1 /\n/", [1, 2, 3, 4, 6, 7, 8, 9]),
        ("BOX top layer\n4* 1 1 /\nENDBOX end of it\nPERMX (mD) x/y\n8*2 /", [2] * 8),
        ("MULTIPLY PERMX by two\nPERMX 2 /\n/", [2 * k for k in KX]),
        ("MULTIPLY PERMX\nPERMX 2 /\n/", [2 * k for k in KX]),
        ("MULTIPLY PERMX\n2 /\n/", [2 * k for k in KX]),
        ("EQUALS kv/kh\nPERMY 2 /\n/\nCOPY PERMY to PERMX\nPERMY PERMX /\n/", [2] * 8),
        ("NOECHO PERMX 8*2 /", [2] * 8),
        ("SKIP this\nPERMX\n8*0 /\nENDSKIP here", KX),
        ("NTG\n4*1 1.0 3* /\nMULTZ net\n8*1\n/\nCOPY\nNTG MULTX /\n/", KX),
        ("EQUALS\nNTG 1 /\n/\nMULTIPLY\nNTG 1.0 /\n/", KX),
        ("GRIDUNIT\n'METRES  ' '  ' /", KX),
        ("FIELD\nGRIDUNIT unit\nFEET\n/", KX),
        ("MULTIPLY PERMX 2 / /\nADD\nPERMX 1 1,1 1,1 1,1 /\n/", [3, 4, 6, 8, 10, 12, 14, 16]),
        ("MINVALUE\nPERMX 3 /\n/\nMAXVALUE\nPERMX 6 /\n/", [3, 3, 3, 4, 5, 6, 6, 6]),
        ("PORO\n8*0.5 /\nCOPY\nPORO PERMX /\n/", [0.5] * 8),
        ("TITLE\nPERMX study / 2\nRPTGRID\nPERMX\nDX DY /", KX),
        ("MAPUNITS\nMETRES /\nSATNUM\n8*1 /\nEQUALREG\nPORO 0.2 1 /\n/", KX),
        ("SKIP\nPERMX\n8*0 /\nENDSKIP\nEDIT =====\n=====", KX),
        ("TOPS\n4*1000 4*1001 /", KX),
        ("END\nPERMX\n8*0 /", KX),
        ("PROPS\nINCLUDE\n'absent.pvt' /", KX),
    ],
)
def test_keywords(read, extra, expected):
    assert kx(read(BASE + extra)) == expected


def test_limits_left_out_come_from_the_record_before(read):
    with pytest.warns(UserWarning, match="Line 17: EQUALS on PERMX .* record before"):
        medium = read(BASE + "EQUALS\nPERMY 0 4* 2 2 /\nPERMX 9 /\n/")
    assert kx(medium) == [1, 2, 3, 4, 9, 9, 9, 9]


@pytest.mark.parametrize(
    "extra",
    [
        "BOX\n1 1 1 1 1 1 /\nEQUALS\nPERMX 9 4* 2 2 /\n/",
        "EQUALS\nPERMY 0 1 1 1 1 1 1 /\nPERMX 9 4* 2 /\n/",
    ],
)
def test_limits_of_a_partly_given_box_come_from_the_grid(read, extra):
    with pytest.warns(UserWarning, match="EQUALS on PERMX .* whole grid"):
        assert kx(read(BASE + extra)) == [1, 2, 3, 4, 9, 9, 9, 9]


@pytest.mark.parametrize("remark", ["in metres", "(as built)", "values / cell", "PERMX", ": new"])
def test_text_after_every_keyword(read, remark):
    text = re.sub(r"(?m)^[A-Z]+$", rf"\g<0> {remark}", "RUNSPEC\nGRID\n" + BASE)
    assert kx(read(text)) == KX
    assert kx(read(text.split("\n", 2)[2])) == KX


@pytest.mark.parametrize("remark", ["2 layers", "2", "from 1998"])
def test_numbers_after_a_keyword_are_quoted(read, remark):
    with pytest.warns(UserWarning, match=f"Line 7: '{remark}'"):
        medium = read(BASE.replace("DZ", f"DZ {remark}"))
    assert list(medium.spacing[2]) == [1, 3]


def test_text_after_keywords_of_an_included_file(tmp_path):
    (tmp_path / "a.inc").write_text("ENDBOX of the well\nADD one\nPERMX 1 /\n/")
    (tmp_path / "deck").write_text(BASE + "BOX\n6*1 /\nINCLUDE the changes\n'a.inc' /")
    assert kx(read_permeability(tmp_path / "deck")) == [k + 1 for k in KX]


def test_values_for_the_upper_layers_hold_below(read):
    deck = "DIMENS\n2 1 4 /\nDX\n1 2 1 2 /\nDY\n2*5 /\nDZ\n2*1 2*3 /\nTOPS\n2*0 2*1 /\n"
    rest = "EQUALS\nPERMZ 1 /\n/\nPERMX\n8*1 /"
    assert [list(h) for h in read(deck + rest).spacing] == [[1, 2], [5], [1, 3, 3, 3]]
    with pytest.warns(UserWarning, match="DX stops inside a layer"):
        assert list(read(deck + "DX\n3 4 3 /\n" + rest).spacing[0]) == [3, 4]
    with pytest.warns(UserWarning, match="PERMX is set in the top layer only"):
        assert (
            kx(read(deck + rest.replace("PERMX\n8*1", "BOX\n4* 1 1 /\nPERMX\n6 7"))) == [6, 7] * 4
        )


def test_widths(read):
    medium = read(BASE + "DXV\n1 2 /\nDY\n2*3 2*4 /")
    assert [list(h) for h in medium.spacing] == [[1, 2], [3, 4], [1, 3]]
    medium = read(BASE + "ACTNUM\n0 7*1 /\nDZ\n0 7* /")
    assert list(medium.spacing[2]) == [1, 3]
    with pytest.warns(UserWarning, match="replaces DX, DY"):
        medium = read(BASE, spacing=(5, 6))
    assert [list(h) for h in medium.spacing] == [[5, 5], [6, 6], [1, 3]]


def test_property_file(read):
    text = "PERMX\n1 2 /\nPERMY\n3 4 /\n"
    medium = read(text, shape=(2, 1), spacing=(5, 6))
    assert medium.permeability.ravel().tolist() == [1, 2, 3, 4, 1, 2]
    with pytest.warns(UserWarning, match="unit cubes"):
        assert read("SPECGRID\n2 1 1 1 F /\n" + text).shape == (2, 1, 1)
    with pytest.warns(UserWarning, match="no PERMZ"):
        read(text, shape=(1, 1, 2), spacing=(1, 1, 1))
    with pytest.warns(UserWarning, match="COORD, ZCORN"):
        read("COORD\n36*0 /\nZCORN\n16*0 /\n" + text, shape=(2, 1), spacing=(5, 6))
    with pytest.raises(InputError, match=r"DIMENS or SPECGRID.*--shape"):
        read(text)
    with pytest.raises(InputError, match="already given as 4 x 2 x 1"):
        read(BASE, shape=(4, 2))


@pytest.mark.parametrize(
    ("extra", "name"),
    [
        ("TOPS\n1000 1010 1000 1010 /", "TOPS"),
        ("TOPS\n4*1000 4*1005 /", "TOPS"),
        ("MULTFLT\nF1 0.1 /\n/", "MULTFLT"),
        ("FAULTS\nF1 1 1 1 2 1 2 X /\n/", "FAULTS"),
        ("MULTZ-\n8*0 /", "MULTZ-"),
        ("EQUALS\nMULTX 0 /\n/", "MULTX"),
        ("EDIT\nMULTIPLY\nTRANX 2 /\n/", "TRANX"),
        ("COPY\nPERMX NTG /\n/", "NTG"),
        ("NTG\n4*1\n3*1 0.5 /", "NTG"),
        ("NTG\n8*1 /\nADD\nNTG 1 /\n/", "NTG"),
        ("GRIDUNIT\nFEET /", "GRIDUNIT .* FEET.* METRES"),
        ("FIELD\nGRIDUNIT 'METRES' MAP /", "GRIDUNIT .* METRES.* FEET"),
        ("GRIDUNIT\nYARDS /", "GRIDUNIT"),
        ("TOPS\n3*0 1e999 /", "TOPS has values that are not finite"),
        ("SATNUM\n8*1 /\nPREMX in mD\n8*2 /", "PREMX"),
        ("PORO\n0 7*0.2 /", "PORO is zero in 1 "),
        ("MULTIPLY\nPREMX 2 /\n/", "PREMX"),
        ("SATNUM\n8*1 /\nPREMX\n8*2 /", "PREMX"),
        ("SCHEDULE\nMULTFLT\nF1 0.1 /\n/", "MULTFLT"),
    ],
)
def test_what_is_ignored_is_named(read, extra, name):
    with pytest.warns(UserWarning, match=name):
        assert kx(read(BASE + extra)) == KX


DOUBLING = [
    "MULTIPLY\nPERMX 2 /\n/",
    "multiply -- all\nPERMX 2 /\n/",
    "PERMX\n2 4 6 8 10 12 14 16 /",
    "PERMX 2 4 6 8 10 12 14 16 /",
]


@pytest.mark.parametrize("doubling", [*DOUBLING, "PERMX in mD\n2 4 6 8 10 12 14 16 /"])
@pytest.mark.parametrize("report", ["RPTGRID", "RPTINIT\nDX DY", "RPTGRIDL 1 0", "RPTGRID\nNOECHO"])
def test_open_report_leaves_the_next_keyword(read, report, doubling):
    with pytest.warns(UserWarning, match=f"{report.split()[0]} has no closing /"):
        assert kx(read(f"{BASE}{report}\n{doubling}")) == [2 * k for k in KX]


@pytest.mark.parametrize("doubling", DOUBLING)
@pytest.mark.parametrize(
    "before",
    [
        *("TITLE", "MAPUNITS", "GRIDFILE", "MAPAXES\n0 1 0", "SATNUM\n8*1", "TITLE\nBox"),
        *("RPTGRID\nDX\nPERMX=1\nFIPNUM\nDY /", "RPTGRID\n1 0 3*1 /", "RPTGRID\n'PERMX'\n/"),
    ],
)
def test_skipped_data_leaves_the_next_keyword(read, before, doubling):
    assert kx(read(f"{BASE}{before}\n{doubling}")) == [2 * k for k in KX]


@pytest.mark.parametrize("doubling", DOUBLING)
@pytest.mark.parametrize("records", ["PATHS\n'A' 'a' /", "EQUALREG\nSATNUM 1 1", "COPYREG", "BOX"])
def test_open_records_are_refused(read, records, doubling):
    with pytest.raises(InputError, match=f"{records.split()[0]} .*missing /"):
        read(f"{BASE}{records}\n{doubling}")


@pytest.mark.parametrize(
    ("extra", "name"),
    [
        ("EQUALREG\nPORO 0 1 /", "EQUALREG on PORO"),
        ("EQUALREG\nPORO 1* 1 /", "EQUALREG on PORO"),
        ("MULTIREG\nPORO 0 1 M /", "MULTIREG on PORO"),
        ("ADDREG\nPORO -0.2 1 /", "ADDREG on PORO"),
        ("COPYREG\nSWAT PORO 1 /", "COPYREG on PORO"),
        ("COPYBOX\nPORO 6*1 6*2 /", "COPYBOX on PORO"),
        ("OPERATE\nPORO 6* MULTA PORO 0 0 /", "OPERATE on PORO"),
        ("OPERATER\nPORO 1 MULTX PORO 0 /", "OPERATER on PORO"),
        ("EQUALREG\nPORO 0.1 1 /\n/\nADD\nPORO -0.1 /", "ADD on PORO"),
        ("EQUALREG\nNTG 0 1 /", "NTG"),
        ("EDIT\nMULTIREG\nPORV 0 1 /", "PORV"),
        ("MULTREGP\n1 0 /", "MULTREGP"),
        ("REGIONS\nEQUALS\n'ACTNUM' 0 /", "ACTNUM"),
    ],
)
def test_operations_that_may_close_cells_are_named(read, extra, name):
    with pytest.warns(UserWarning, match=name):
        assert kx(read(f"{BASE}PORO\n8*0.2 /\n{extra}\n/")) == KX


def test_porosity_changed_by_region_is_not_copied(read):
    changed = BASE + "PORO\n8*0.2 /\nMULTIREG\nPORO 2 1 /\n/\n"
    copy = "COPY\nPORO PERMX /\n/"
    with pytest.raises(InputError, match=r"COPY from PORO .* MULTIREG"):
        read(changed + copy)
    assert kx(read(changed + "PORO\n8*0.5 /\n" + copy)) == [0.5] * 8


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("PERMX\n7*1 /", "Line 16: PERMX has 7 values, but the grid of 2 x 2 x 2 cells needs 8"),
        ("BOX\n1 1 1 1 1 1 /\nPERMX\n8*1 /", "the BOX of 1 x 1 x 1 cells needs 1"),
        ("PERMX\n999999999999999*1 /", r"needs about 8e\+03 TB.*repeat count"),
        ("BOX\n999999999999999* /", "too many items"),
        ("PERMX\n0*1 8*1 /", r"'0\*1', which is not a number"),
        ("PERMX\n8*1", "ends inside PERMX"),
        ("PERMX\n8*1\nPERMY\n8*1 /", "'PERMY'.*missing /"),
        ("PERMX\n8*1 /\n1 2 /", "belongs to no keyword"),
        ("PERMX 8*1 / PERMY 8*2 /", "new line"),
        ("PERMY\n7*1 NaN /", r"Ky is NaN in cell \(2, 2, 2\)"),
        ("ADD\nPERMZ -1.5 /\n/", r"Kz is negative \(-0.5\) in cell \(1, 1, 1\)"),
        ("MULTIPLY\nPERMX 1e308 /\n/", r"inf in cell \(2, 1, 1\)"),
        ("PERMX\n8*0,5 /", "decimal commas"),
        ("MULTIPLY\nPERMZ 0,1 /\n/", "decimal commas"),
        ("MULTIPLY\nPERMZ 0,1 1 1 1 1 1 1 /\n/", "decimal commas"),
        ("MULTIPLY\nPERMZ 2 /\nCOPY\nPERMX PERMY /\n/", "ends the list"),
        ("MULTIPLY\nPERMZ 2\nPERMX 2 /\n/", "missing /"),
        ("MULTIPLY\nPERMZ two /\n/", "needs a number"),
        ("MULTIPLY\nPORO 2 /\n/", "PORO is used before"),
        ("COPY\nSWAT PERMX /\n/", "COPY from SWAT"),
        ("BOX\n1 3 1 1 1 1 /", "I from 1 to 3"),
        ("EQUALS\nPERMX 1 1 1 2 1 1 1 /\n/", "J from 2 to 1"),
        ("ACTNUM\n2 7*1 /", "ACTNUM is 2"),
        ("DX\n5 7*10 /", r"DX is 5 in cell \(1, 1, 1\).*Cartesian"),
        ("DZ\n4*1 4*0 /", r"DZ is 0 in cell \(1, 1, 2\)"),
        ("DZ\n3*1 /", "DZ has 3 values"),
        ("DXV\n1 2 3 /", "x axis needs 2"),
        ("ZCORN\n64*0 /", "ZCORN describes a corner-point grid"),
        ("SPECGRID\n2 2 2 1 T /", "radial"),
        ("CARFIN\nLGR 1 1 1 1 1 1 2 2 2 /", "CARFIN"),
        ("MULTIREG\nPERMX 2 1 /\n/", "MULTIREG on PERMX"),
        ("COPYREG\nSWAT PERMX 1 /\n/", "COPYREG on PERMX"),
        ("SKIP\n", "ENDSKIP"),
        ("INCLUDE\n'absent.inc' /", r"Line 16: INCLUDE of .*absent\.inc.*no such file"),
        ("INCLUDE\n/", "one file name"),
        ("INCLUDE\n'.' /", "directory"),
        ("INCLUDE\nCASE.DATA /", "cycle"),
    ],
)
def test_mistakes(read, extra, message):
    with pytest.raises(InputError, match=message):
        read(BASE + extra)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("DIMENS\n100000 100000 100000 /", "needs about .* TB"),
        ("DIMENS\n2 2 /", "three positive"),
        ("DIMENS\n2 1 1 /\nPREMX\n1 2 /", "no PERMX.*PREMX"),
        ("DIMENS\n2 1 1 /\nPERMX\n1 1* /", r"PERMX is not set in cell \(2, 1, 1\)"),
        (BASE.replace("DY\n8*20 /\n", ""), "no DY"),
    ],
)
def test_incomplete_decks(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    "record",
    [
        "'sub/a.inc' /",
        '"sub/a.inc"/',
        "sub/a.inc /",
        "./sub/a.inc/",
        "'sub\\a.inc'\n/",
        "'$P/a.inc' /",
    ],
)
def test_includes(tmp_path, record):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/a.inc").write_text("INCLUDE 'sub/b c.gz' /\nINCLUDE\n'b c.gz' /", "utf-16")
    (tmp_path / "sub/b c.gz").write_bytes(gzip.compress(b"MULTIPLY\nPERMX 2 /\n/"))
    deck = f"PATHS\n'P' 'sub' /\n/\n{BASE}INCLUDE -- twice\n\n{record}\nADD\nPERMX 1 /\n/"
    (tmp_path / "deck").write_text(deck)
    assert kx(read_permeability(tmp_path / "deck")) == [4 * k + 1 for k in KX]


def test_include_cycle_names_its_files(tmp_path):
    for name, included in ("ab", "bc", "cb"):
        (tmp_path / name).write_text(f"INCLUDE\n'{included}' /\n")
    with pytest.raises(InputError, match=r"Line 2 of .*c: .*a -> b -> c -> b"):
        read_permeability(tmp_path / "a")


@st.composite
def decks(draw):
    """A deck in a random style, with its medium worked out cell by cell."""
    shape = draw(st.tuples(*[st.integers(1, 3)] * 3))
    numbers = st.sampled_from([0.5, 1.0, 3.0, 1e-15, 250.125])
    names = st.sampled_from(["PERMX", "PERMY", "PERMZ"])
    case = draw(st.sampled_from([str.upper, str.lower]))
    gap = draw(st.sampled_from([" ", "\t", ", ", ";", "\n", " -- 9*9 / 'x\n"]))
    end = draw(st.sampled_from(["/\n", " /\n", "\n/\n\n", " / 1 2 3\n"]))
    spell = draw(st.sampled_from([repr, lambda v: f"{v:.8E}".replace("E", "D")]))
    repeat = draw(st.booleans())

    def cells(box):
        ranges = [range(low - 1, high) for low, high in reversed(box)]
        return [cell[::-1] for cell in itertools.product(*ranges)]

    def record(*items):
        return gap.join(map(str, items)) + end

    def array(name, values):
        runs = [(len(list(run)), spell(value)) for value, run in itertools.groupby(values)]
        words = [f"{n}*{word}" for n, word in runs] if repeat else map(spell, values)
        return f"{name}\n{record(*words)}"

    whole = [(1, n) for n in shape]
    widths = [[draw(numbers) for _ in range(n)] for n in shape]
    text = "DIMENS\n" + record(*shape)
    for axis, name in enumerate(["DX", "DY", "DZ"]):
        text += array(name, [widths[axis][cell[axis]] for cell in cells(whole)])
    model = {}
    for name in ("PERMX", "PERMY", "PERMZ", "ACTNUM"):
        values = st.sampled_from([1, 0]) if name == "ACTNUM" else numbers
        model[name] = {cell: draw(values) for cell in cells(whole)}
        text += array(name, list(model[name].values()))

    operations = st.sampled_from(["EQUALS", "ADD", "MULTIPLY", "COPY", "values"])
    for operation in draw(st.lists(operations, max_size=5)):
        box = [sorted(draw(st.tuples(st.integers(1, n), st.integers(1, n)))) for n in shape]
        limits = list(itertools.chain(*box))
        name, source, number = draw(names), draw(names), draw(numbers)
        for position, cell in enumerate(cells(box)):
            model[name][cell] = {
                "EQUALS": number,
                "ADD": model[name][cell] + number,
                "MULTIPLY": model[name][cell] * number,
                "COPY": model[source][cell],
                "values": position,
            }[operation]
        items = (source, f"'{name}'") if operation == "COPY" else (name, spell(number))
        if operation == "values":
            text += f"BOX\n{record(*limits)}{array(name, range(len(cells(box))))}ENDBOX\n"
        elif draw(st.booleans()):
            text += f"BOX\n{record(*limits)}{operation}\n{record(*items)}/\nENDBOX\n"
        else:
            text += f"{operation}\n{record(*items, *limits)}/\n"

    expected = np.zeros((3, *shape))
    for cell, active in model.pop("ACTNUM").items():
        expected[:, *cell] = [active * component[cell] for component in model.values()]
    return case(text), expected, widths


@seeded
@given(deck=decks())
def test_random_decks(read, deck):
    text, expected, widths = deck
    medium = read(text)
    np.testing.assert_array_equal(medium.permeability, expected)
    assert [list(h) for h in medium.spacing] == widths


PIECES = "/ * ' , -- 0 -1 3* nan 1e999 9999999999999*1 BOX ADD COPYREG INCLUDE PATHS TITLE TOPS DZV"


@settings(seeded, max_examples=300)
@given(
    edits=st.lists(
        st.tuples(
            st.integers(0, len(BASE)),
            st.integers(0, 6),
            st.sampled_from(["", *PIECES.split()]),
            st.sampled_from(["", " ", "\n"]),
        ),
        min_size=1,
        max_size=3,
    )
)
def test_damaged_decks_never_crash(read, edits):
    text = BASE
    for start, length, piece, gap in edits:
        text = text[:start] + gap + piece + gap + text[start + length :]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            medium = read(text)
        except InputError as error:
            assert "\n" not in str(error)
        else:
            assert np.isfinite(medium.permeability).all()
