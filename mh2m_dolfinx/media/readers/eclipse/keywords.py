"""What the reader does with each keyword of a deck."""


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


def _by_name(groups: dict[str, str]) -> dict[str, str]:
    return {name: meaning for meaning, names in groups.items() for name in names.split()}


PERMEABILITIES = ("PERMX", "PERMY", "PERMZ")
WIDTHS = ("DX", "DY", "DZ")
WIDTH_VECTORS = ("DXV", "DYV", "DZV")
# TOPS is kept only to tell whether ignoring it changes the flow.
ARRAYS = frozenset({*PERMEABILITIES, *WIDTHS, "ACTNUM", "PORO", "TOPS"})
OPERATIONS = _names("ADD COPY EQUALS MAXVALUE MINVALUE MULTIPLY")
# Each is refused when it writes to one of ARRAYS other than PORO. The numbers are the position
# of its target, and the most items that a record has.
OTHER_OPERATIONS = {
    "ADDREG": (0, 4),
    "COPYBOX": (0, 14),
    "COPYREG": (1, 4),
    "EQUALREG": (0, 4),
    "MULTIREG": (0, 4),
    "OPERATE": (0, 11),
    "OPERATER": (0, 7),
}
# The grid is complete when one of these starts.
LATER_SECTIONS = _names("PROPS REGIONS SOLUTION SUMMARY SCHEDULE")

CORNER_POINT = ("COORD", "ZCORN")
CORNER_POINT_EDITS = _names("ADDZCORN EQLZCORN")
# The unit of length in each system.
UNIT_SYSTEMS = {"METRIC": "METRES", "FIELD": "FEET", "LAB": "CM"}
REFUSED = _by_name(
    {
        "radial grids": "RADIAL SPIDER DR DRV DTHETA DTHETAV INRAD OUTRAD PERMR PERMTHT",
        "binary grid files": "GDFILE IMPORT",
        "local grid refinement": "CARFIN RADFIN RADFIN4 REFINE",
        "dual porosity": "DUALPORO DUALPERM",
        "input by script": "PYINPUT",
    }
)
WARNED = _by_name(
    {
        "transmissibility multipliers": "MULTX MULTY MULTZ MULTX- MULTY- MULTZ- MULTREGT",
        "fault multipliers": "MULTFLT",
        "faults": "FAULTS",
        "transmissibilities": "TRANX TRANY TRANZ",
        "non-neighbour connections": "NNC EDITNNC EDITNNCR PINCH PINCHREG PINCHXY",
        "net thickness": "NTG DZNET",
        "off-diagonal permeability": "PERMXY PERMYZ PERMZX PERMXZ PERMYX PERMZY",
        "pore volumes, which can deactivate cells": "MINPV MINPVV MINPORV MULTPV MULTREGP PORV",
        "cell depths": "DEPTH DEPTHZ MIDS",
        "numerical aquifers": "AQUNUM AQUCON",
        "coarsening": "COARSEN",
    }
)
# These need no warning as long as they are 1.
FACTORS = _names("NTG MULTX MULTY MULTZ MULTX- MULTY- MULTZ- MULTPV")

# These have no effect on steady single-phase flow. The first group takes no data.
FLAGS = _names(
    """
    ECHO NOECHO INIT NEWTRAN OLDTRAN NOGGF NONNC WARN NOWARN SKIP300 ENDSKIP
    METRIC FIELD LAB CART OIL WATER GAS DISGAS VAPOIL UNIFIN UNIFOUT FMTIN FMTOUT NOSIM
    """
)
HARMLESS = _names(
    """
    MAPAXES MAPUNITS GRIDFILE GDORIENT FILEUNIT COORDSYS MESSAGES START
    FIPNUM SATNUM PVTNUM EQLNUM IMBNUM ROCKNUM FLUXNUM MULTNUM OPERNUM PINCHNUM ENDNUM
    SWATINIT SWAT SGAS SOIL SWL SWCR SWU SGL SGCR SGU SOWCR SOGCR PRESSURE FACIES
    JFUNC THCONR THCROCK HEATCR THPRESFT TABDIMS WELLDIMS EQLDIMS REGDIMS FAULTDIM GRIDOPTS
    """
)

# Keywords that are not names of arrays.
COMMANDS = frozenset().union(
    OPERATIONS,
    OTHER_OPERATIONS,
    LATER_SECTIONS,
    _names("RUNSPEC GRID EDIT END TITLE DIMENS SPECGRID BOX ENDBOX GRIDUNIT"),
    _names("INCLUDE ENDINC PATHS SKIP SKIP100 RPTGRID RPTGRIDL RPTINIT"),
)
# Names that start a keyword even among the data of one that is being skipped.
SIGNIFICANT = COMMANDS.union(ARRAYS, WIDTH_VECTORS, CORNER_POINT, REFUSED, WARNED)
WITHOUT_DATA = FLAGS | LATER_SECTIONS | _names("RUNSPEC GRID EDIT END ENDBOX ENDINC SKIP SKIP100")
# Words on the line of these may well be their data, which is never mistaken for numbers.
WITH_FREE_TEXT = _names("TITLE GRIDUNIT RPTGRID RPTGRIDL RPTINIT") | (WARNED.keys() - FACTORS)
