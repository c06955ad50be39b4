"""What the name of a column in a material table means."""

import functools
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from diffchain.io.wavelength import find_unit, fold_case, is_angular, kind_of

AXIS, FOREIGN, SKIP = "axis", "foreign", "skip"
# The real parts, each with the imaginary part that goes with it.
PARTNERS = {"n": "k", "eps1": "eps2", "mu1": "mu2"}
PARTS = (*PARTNERS, *PARTNERS.values())
CONSTANTS = (*PARTS, "loss tangent", "delta", "beta", "real", "imaginary")

AXIS_KINDS = {
    r"wave ?leng(?:ths?)?|wellenl(?:ä|ae)nge|wvl|wlen|wave|wl|lambda|lamda|lam|λ": "length",
    r"energy|energies?|energia|hv|hν|hw": "energy",
    r"angular ?frequency|omega|ω": "angular frequency",
    r"frequency|frequencies|freq": "frequency",
    r"wave ?numbers?": "wavenumber",
}
_ADJECTIVES = "vacuum |photon |free.space |ang |angular |circular "
_LONGEST_NAME = 8  # In words.

_RE, _IM = (f"(?:{part})(?:part)?(?:of)?(?:the)?" for part in ("re|real", "im|img|imag|imaginary"))
_INDEX = r"(?:complex)?(?:(?:refractive|refr?)?index(?:ofrefraction)?n?|refractiven?|ri|ior|n)"
_EPS = r"(?:permit+ivity|dielectric(?:const|constant|function))(?:eps)?|epsr?|er?|dk"
_MU = r"(?:magnetic)?permeability(?:mu|μ)?|(?:mue?|μ|(?!^u$)u)r?"
_PARTS = {
    "1": rf"(?:{_RE})?{{0}}(?:r|'|1)?(?:{_RE})?",
    "2": rf"{_IM}{{0}}(?:''|2)?|{{0}}(?:{_IM}|(?:i|''|2)(?:{_IM})?)",
}
# These are matched with the spaces and brackets taken out.
_ROLES = {
    "n": rf"(?:{_RE})?{_INDEX}(?:{_RE}|r|')?n?|{_RE}m|m(?:{_RE}|')",
    "k": rf"(?:{_IM}(?:{_INDEX}|m)|(?:{_INDEX}|m)(?:{_IM}|i|'')|absorptionindex|extinction"
    rf"|(?:extinction|ext)coeff?(?:icient)?)k?|k(?:{_IM})?",
    **{
        role + part: spelling.format(rf"(?:complex)?(?:rel|relative)?(?:{quantity})")
        for role, quantity in {"eps": _EPS, "mu": _MU}.items()
        for part, spelling in _PARTS.items()
    },
    "loss tangent": r"losstan(?:gent)?|tand(?:elta)?|df",
    "delta": "delta",
    "beta": "beta",
    "real": _RE,
    "imaginary": _IM,
    SKIP: "skip|ignore|-",
}
# Other quantities, and words that make something else of n or k.
_FOREIGN = re.compile(
    r"alpha|α|abs|absorption|absorbance|psi|ψ|[rt][sp]?|(reflect|transmitt?)(ance|ivity|ion|ssion)"
    r"|transmission|sigma|σ|conductivity|angle|theta|thickness|depth"
    r"|temp|temperature|err|error|std|sd|uncertainty|d|d[nk]|log|log10|ln|group|g|eff|effective"
    r"|squared?|sqrt|min|max|minus|times|nonlinear|f[12]"
)
_SPELLINGS = {
    "varepsilon|epsilon|ε": "eps",
    "kappa|κ": "k",
    "δ": "delta",
    "β": "beta",
    "[−–]": "-",
    "[′’]": "'",
    '"': "''",
    "â(?=μ)": "",  # A µ in UTF-8 that was once read as Windows-1252.
    # What a column holds is not changed by "no unit", "a function of λ" or "a real number".
    r"[(\[] *(-*|1|a\.? ?u\.?|unitless|dimensionless|none|λ|lambda|ω|omega|w) *[)\]]$": "",
    r"(/|(?<=\)) *\[)real\]?$": "",
    r"[_()\[\]{}<>,.:;=*$\\#]": " ",
}
_WORD = re.compile(r"(?:[^\s(\[]+|\s*[(\[][^()\[\]]*[)\]])+")


class Name(NamedTuple):
    """The meaning of a column: the spectral axis, or a constant that is `offset + sign * cell`."""

    text: str
    role: str | None = None
    label: str = ""  # Words beside the quantity's own name, such as the sample's.
    sign: int = 1
    offset: int = 0
    unit: str | None = None
    kind: str | None = None  # What the axis measures, if a word says so.


def plain(text: str) -> str:
    """The text in lower case, with one spelling for each symbol and punctuation as spaces."""
    text = fold_case(unicodedata.normalize("NFKC", text)).strip()
    for pattern, spelling in _SPELLINGS.items():
        text = re.sub(pattern, spelling, text)
    return " ".join(text.split())


@functools.lru_cache(maxsize=4096)
def parse_name(text: str) -> Name:
    """The meaning of one cell of a header. Its role is None if it is not understood."""
    name = _exact(text)
    if name.role or len(text) > 100:
        return name
    words = re.sub(r"(?<=[a-z])-(?=[a-z])", " ", plain(text)).split()
    unit = next(filter(None, (find_unit(" ".join(words[i:])) for i in range(len(words)))), None)
    for stop in range(len(words) - 1, 0, -1):
        if (axis := _exact(" ".join(words[:stop]))).kind and len(axis.text) > 1:
            # A word beside the unit may scale it, as in "wavelength (100 nm)".
            return axis._replace(text=text, label=" ".join(words[stop:]))
    if any(_FOREIGN.fullmatch(word) for word in words):
        return Name(text, FOREIGN)
    if len(words) == 1 and re.fullmatch("[nk][oexyz]", words[0]):
        return Name(text, words[0][0], words[0][1])
    spans = [(i, j) for j in range(len(words) + 1) for i in range(j)]
    # The longest name wins. One that follows a number may be that number's unit, as in "300 K".
    ranked = [
        ((i - j, i > 0 and words[i - 1].isdigit(), len(core.text)), core, words[:i] + words[j:])
        for i, j in spans
        if (core := _exact(" ".join(words[i:j]))).role in CONSTANTS
    ]
    if not ranked:
        return Name(text, unit=unit if len(words) > 1 and words[-2].isalpha() else None)
    _, core, rest = min(ranked, key=lambda entry: entry[0])
    label = " ".join(rest)
    # An extinction coefficient per centimetre is not k, and neither is "k x 1000".
    if unit or re.search(r"[/^+]|^x? ?[-\de ]*\d$|^(delta|beta)$", label):
        return Name(text, FOREIGN)
    return core._replace(text=text, label=label)


@functools.lru_cache(maxsize=4096)
def _exact(text: str) -> Name:
    spaced = plain(text)
    word = spaced.replace(" ", "")
    if word in ("e", "f"):
        return Name(text, AXIS, kind="energy" if word == "e" else "frequency")
    for pattern, kind in reversed(AXIS_KINDS.items()):
        match = re.fullmatch(
            rf"(?:{_ADJECTIVES})*(?:{pattern})(?: ?0| vac| vacuum)?(?: in\b)?(.*)",
            spaced.removesuffix(" vacuum"),
        )
        # Beside a wavelength, µ is a micron and no permeability.
        rest = re.sub("^(mu|μ)$", "um", match[1].strip(" /-")) if match else ""
        if match and (not rest or find_unit(rest)):
            return Name(text, AXIS, unit=find_unit(rest), kind=kind)
    # A lone letter is an axis only by its unit: "w (um)", "E/eV".
    if unit := find_unit(word) or find_unit(re.sub(r"^([efwlxν]|nu)[ /]+", "", spaced)):
        return Name(text, AXIS, unit=unit)
    for pattern, sign, offset in (
        ("(.+)", 1, 0),
        ("(.+)-1", 1, 1),
        ("1-(.+)", -1, 1),
        ("-(.+)", -1, 0),
    ):
        if match := re.fullmatch(pattern, word):
            for role, spelling in _ROLES.items():
                if re.fullmatch(spelling, match[1]) and (not offset or role in PARTNERS):
                    return Name(text, role, sign=sign, offset=offset)
    return Name(text, FOREIGN if _FOREIGN.fullmatch(word) else None)


def may_hide_two_pi(words: str, unit: str) -> bool:
    """Whether an axis that is called angular has a unit which does not say so, as "ω (THz)"."""
    symbols = r"|omega|ω|^w\b" * (kind_of(unit) == "frequency")  # Spectroscopists' ω is in 1/cm.
    is_rate = kind_of(unit) in ("frequency", "wavenumber") and not is_angular(unit)
    return is_rate and re.search(rf"\b(ang\b|angular|circular){symbols}", plain(words)) is not None


def split_names(text: str) -> list[Name]:
    """The names in a line with no separator to go by. Each takes as many words as make sense."""
    text = re.sub(r"(?i)\b(n|e1)(k|e2)\b", r"\1 \2", text)
    text = re.sub(r"(?<!\S)(?:\d[:)]|\[\d\])|[,;|]", " ", text)
    words = [word.strip() for word in _WORD.findall(text)]
    names = []
    while words:
        counts = range(min(len(words), _LONGEST_NAME), 1, -1)
        count = next((count for count in counts if _exact(" ".join(words[:count])).role), 1)
        names.append(parse_name(" ".join(words[:count])))
        del words[:count]
    return names


def parse_columns(columns: str | Sequence[str]) -> list[Name]:
    """Parse the `columns` argument, in which the user states what each column holds."""
    cells = columns.split(",") if isinstance(columns, str) else columns
    if not isinstance(cells, Sequence) or not all(isinstance(cell, str) for cell in cells):
        raise TypeError(f'`columns` must be a text such as "nm, n, k", not {columns!r}.')
    names = [_exact(cell.strip()) for cell in cells]
    if len(names) == 1:
        names = split_names(cells[0][:1000])
    for name in names:
        if name.label or name.role not in (AXIS, SKIP, *CONSTANTS[:-2]):
            raise refusal(f"`columns` has the unknown name {name.text[:40]!r}.")
    if [name.role for name in names].count(AXIS) != 1:
        raise refusal("`columns` must name exactly one spectral axis.")
    return names


def refusal(cause: str) -> ValueError:
    """The error for columns in doubt. It gives no example, which could be the wrong one."""
    return ValueError(
        f'{cause} State what each column holds with columns="...", in order and set apart by '
        "commas: the spectral axis by its unit (nm, um, angstrom, m, eV, THz, GHz, 1/cm), "
        "n, k, n-1, eps1, eps2, loss tangent, mu1, mu2, or skip."
    )
