"""What the names of bands, variables and files say about their content."""

import re
from typing import NamedTuple

POLARISATIONS = ("HH", "HV", "VH", "VV", "RH", "RV", "LH", "LV")

_ELEMENT = re.compile(
    r"([CT])(?:([1-9])([1-9])|([1-9]\d?)_([1-9]\d?))(?:[_ ](real|imag))?(?:\.\w+)?", re.IGNORECASE
)
_ANCILLARY = {
    *("angle", "incidence", "incident", "inc", "lia", "elevation", "height", "dem", "mask"),
    *("layover", "shadow", "latitude", "longitude", "lat", "lon", "coh", "coherence", "phase"),
    *("dphase", "ratio", "date", "time", "flags", "label", "quality", "area", "noise"),
}


class Element(NamedTuple):
    """An entry of a C or T matrix, counted from 0. `part` is "real", "imag" or "" (all of it)."""

    basis: str
    row: int
    column: int
    part: str = ""

    @property
    def name(self) -> str:
        """PolSARpro's name, such as C11 or T12_imag."""
        gap = "_" if self.column >= 9 else ""
        part = f"_{self.part}" if self.part else ""
        return f"{self.basis}{self.row + 1}{gap}{self.column + 1}{part}"


def parse_element(name: str) -> Element | None:
    match = _ELEMENT.fullmatch(name.strip())
    if not match:
        return None
    row, column = (int(number) - 1 for number in match.groups()[1:5] if number)
    return Element(match[1].upper(), row, column, (match[6] or "").lower())


def matrix_elements(basis: str, dimension: int) -> list[Element]:
    """The D*D real planes of a Hermitian matrix, in PolSARpro's order."""
    return [
        Element(basis, row, column, part)
        for row in range(dimension)
        for column in range(row, dimension)
        for part in (("",) if row == column else ("real", "imag"))
    ]


def words(name: str) -> list[str]:
    """The lower-case words of a name: Sigma0_VV_dB has sigma0, vv and db."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)
    return re.findall(r"[^\W_]+", spaced.lower())


def polarisation(name: str) -> str | None:
    """The polarisation in a name, if it holds exactly one."""
    found = {word.upper() for word in words(name)} & set(POLARISATIONS)
    return found.pop() if len(found) == 1 else None


def quadrature_part(name: str) -> tuple[str, str] | None:
    """("real" or "imag", the rest of the name) for an I or Q band, such as SNAP's i_VV."""
    pieces = re.findall(r"[^\W_]+", name)
    parts = {"i": "real", "re": "real", "real": "real"}
    parts |= {"q": "imag", "im": "imag", "imag": "imag", "imaginary": "imag"}
    for position in (0, -1) if pieces else ():
        if part := parts.get(pieces[position].lower()):
            del pieces[position]
            return part, "_".join(pieces)
    return None


def is_ancillary(name: str) -> bool:
    """Whether the name is that of something other than backscatter, such as an angle."""
    found = set(words(name))
    if found & {"coh", "coherence", "phase", "ratio"} or re.search(r"(?i)[hv]{2} ?/ ?[hv]{2}", name):
        return True
    return bool(found & _ANCILLARY) and not polarisation(name)
