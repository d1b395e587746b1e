"""Signs, in any format, that the numbers of a file are not all permeabilities."""

import re
import warnings
from collections.abc import Iterable

import numpy as np

from mh2m_dolfinx.media.medium import Medium, first_cell
from mh2m_dolfinx.media.readers.words import quote

_LOG = r"(?:log|ln|lg)(?: ?(?:10|2|e))?"
_QUANTITY = r"(?:[hv]?k|perm(?:eability)?|cond(?:uctivity)?)(?:[xyz]{1,2}|[ijkhvs]|sat)?"
# For text in lower case, with spaces for punctuation. "Lognormal" and "well log" do not count.
_LOGARITHM = re.compile(
    rf"(?<![a-z])(?<!well )(?:{_LOG} ?(?:(?:of|the|hydraulic|transformed) )*{_QUANTITY}"
    rf"|{_QUANTITY} ?{_LOG}(?! normal)|log ?10|natural log|logarithms?|log transformed)(?![a-z])"
    rf"|^{_LOG}$"
)
# No-data codes start here, and lie this far above any real value beside them.
_HUGE = 0.999e20
_GAP = 1e8
_MOST_LABELS = 12


def warn_of_logarithms(names: Iterable[str]) -> None:
    """Quote the first title, or name of a column or an array, that speaks of logarithms."""
    for name in names:
        if _LOGARITHM.search(re.sub(r"[\W_]+", " ", name.lower()).strip()):
            warnings.warn(
                f"{quote(name.strip(), 80)} suggests logarithms, but the values are read as the "
                "permeability itself. If they are logarithms, save exp(Y) or 10**Y instead.",
                stacklevel=2,
            )
            return


def undeclared_no_data(medium: Medium) -> str | None:
    """Describe the values that look like a no-data code such as 1e30, if there are any.

    Args:
        medium: The medium as it was read.
    """
    values = medium.permeability
    if values.max() < _HUGE:
        return None
    huge = values >= _HUGE
    code = values[huge].min()
    rest = values[~huge].max(initial=0.0)
    if not 0 < rest < code / _GAP:
        return None
    cells = huge.any(axis=0)
    return (
        f"The permeability is {code:g} or more in {np.count_nonzero(cells):,} of the cells, first "
        f"in {first_cell(cells)[1]}, and at most {rest:g} elsewhere. That looks like a no-data "
        "code. Write 0 for inactive cells, or in an ESRI grid declare it as NODATA_value."
    )


def likely_labels(values: np.ndarray, are_integers: bool) -> str | None:
    """Describe values that look like the labels of a segmented image, if they do.

    Args:
        values: Those of all cells.
        are_integers: Whether the file stores them as such. Other numbers must be evenly spaced.
    """
    if values.max() > 2**16 or (values != np.rint(values)).any():
        return None
    labels = np.unique(values)
    is_even = len(labels) > 2 and np.ptp(np.diff(labels)) <= 1 and labels[-1] <= 255
    is_few = 1 < len(labels) <= min(_MOST_LABELS, values.size / 4)
    if not (is_few and (are_integers or is_even or labels.tolist() == [0, 255])):
        return None
    return (
        f"The values {', '.join(f'{label:g}' for label in labels)} look like the labels of an "
        "image, but are taken as the permeability itself. To give each label a value, add "
        "--phase LABEL=VALUE to mh2m homogenize."
    )
