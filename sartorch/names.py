"""What the names of bands, variables and files say about their content."""

import re
from typing import NamedTuple

POLARISATIONS = ("HH", "HV", "VH", "VV", "RH", "RV", "LH", "LV")

_ELEMENT = re.compile(
    r"([CT])(?:([1-9])([1-9])|([1-9]\d?)_([1-9]\d?))(?:[_ ](real|imag))?(?:\.\w+)?", re.IGNORECASE
)
#: The words for each kind of layer that is not backscatter.
_LAYERS = {
    "a mask": "mask masks layover shadow ls lsm flag flags label labels labelhand class classes qa quality",
    "an angle": "angle angles incidence incident inc lia plia theta linci slope aspect",
    "a height": "dem dsm dtm elevation height hgt",
    "a position": "latitude longitude lat lon los phi disp displacement date time",
    "a correction": "area anf factor looks nlooks noise nesz",
    "a coherence": "coh coherence cor corr",
    "a phase": "phase dphase unw",
    "a ratio": "ratio rvi ndvi",
    "a preview": "rgb browse preview quicklook qlk ql thumb thumbnail",
}
_LAYER_OF = {word: layer for layer, known in _LAYERS.items() for word in known.split()}
#: These look as noisy as backscatter does, and are often named for the channels that they come from.
_NOISY_LAYERS = ("a coherence", "a phase", "a ratio")
_FILLERS = {
    "map",
    "local",
    "ellipsoid",
    "of",
    "number",
    "valid",
    "water",
    "vert",
    "wrapped",
    "estimated",
    "lv",
}
BACKSCATTER = {"sigma0", "gamma0", "beta0", "sig0", "hhhh", "hvhv", "vhvh", "vvvv", "rhrh", "rvrv"}
#: Providers' names of products: a pattern, the units, and what the product is.
_PROVIDERS = [
    (r"OPERA_L2_RTC-S1", "intensity", "an OPERA RTC product"),
    (r"_RTC\d\d_G_[gs]p[uw][nf][ec][dm]_", "intensity", "a HyP3 RTC product"),
    (r"_RTC\d\d_G_[gs]a[uw][nf][ec][dm]_", "amplitude", "a HyP3 RTC product"),
    (r"_RTC\d\d_G_[gs]d[uw][nf][ec][dm]_", "db", "a HyP3 RTC product"),
    (r"^AP_\d{5}_(FB[SD]|PLR|WB\d|DSN)_F\d{4}_RT[12]", "intensity", "an ASF PALSAR RTC product"),
    (r"^[iew]w-[hv]{2}\.rtc\.", "intensity", "a Planetary Computer RTC product"),
    (r"^SIG0_\d{8}T.*_(EU|AF|AS|NA|SA|OC|AN)\d{3}M", "db", "a TU Wien backscatter product"),
    (r"_NRB_.*-[gs]-lin\b|-nrb-.*-[gs]-lin\b", "intensity", "a Sentinel-1 NRB product"),
    (r"-nrb-.*-[gs]-log\b", "db", "a Sentinel-1 NRB product"),
    (r"^[NS]\d\d[EW]\d{3}_\d{2,4}_sl_[HV]{2}", "amplitude", "a JAXA PALSAR mosaic"),
    (r"^IMG-[HV]{2}-ALOS2.*[12]\.[15]", "amplitude", "an ALOS-2 product"),
    (r"^CAPELLA_C\d+_\w\w_(GEO|GEC)_", "amplitude", "a Capella product"),
    (r"^ICEYE_.*GRD_", "amplitude", "an ICEYE GRD product"),
]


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


def is_backscatter(name: str) -> bool:
    """Whether the name says so outright, as Sigma0_VV does."""
    found = set(words(name))
    return bool(found & BACKSCATTER or parse_element(name)) and not found & set(_LAYER_OF)


def is_channel(name: str) -> bool:
    """Whether the name is that of a polarisation, and of nothing derived from it."""
    return bool(polarisation(name)) and not set(words(name)) & set(_LAYER_OF)


def is_ancillary(name: str) -> bool:
    """Whether a band's name is that of something other than backscatter, such as an angle."""
    found = set(words(name))
    layers = {_LAYER_OF[word] for word in found - {"cor", "corr", "rgb"} if word in _LAYER_OF}
    if layers & set(_NOISY_LAYERS) or "factor" in found or re.search(r"(?i)[hv]{2} ?/ ?[hv]{2}", name):
        return True
    return bool(layers) and not polarisation(name) and not found & BACKSCATTER


def layer_in(file_name: str) -> str:
    """What a file is by the first or last word of its name, such as "a mask"; "" if those say nothing."""
    found = [word for word in _file_words(file_name) if word not in _FILLERS and not word.isdecimal()]
    last = _LAYER_OF.get(found[-1], "") if found else ""
    if found and found[-1] in ("cor", "corr") and (polarisation(file_name) or BACKSCATTER & set(found)):
        return ""  # It is corrected, not correlation.
    if "rtc" in found and "anf" in found:  # OPERA's ..._rtc_anf_gamma0_to_sigma0
        return _LAYER_OF["anf"]
    leading = found and found[0] in ("coh", "coherence", "dem", "mask", "incidence", "phase")
    return last or (_LAYER_OF[found[0]] if leading and not BACKSCATTER & set(found) else "")


def product_stem(file_name: str) -> str:
    """A file's name without the words for its layer or polarisation, by which a product's files agree."""
    found = _file_words(file_name)
    own = {*_LAYER_OF, *_FILLERS, "sl", "amp", *(name.lower() for name in POLARISATIONS)}
    while found and found[-1] in own:
        found.pop()
    return " ".join(found)


def _file_words(file_name: str) -> list[str]:
    stem, _, suffix = file_name.rpartition(".")
    return words(file_name if suffix.lower() in _LAYER_OF or not stem else stem)


def provider_units(file_name: str) -> tuple[str, str] | None:
    """The units of a product that is known by its name, and what it is."""
    matches = (entry[1:] for entry in _PROVIDERS if re.search(entry[0], file_name, re.IGNORECASE))
    return next(matches, None)
