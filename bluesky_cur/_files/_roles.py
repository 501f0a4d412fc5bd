"""What a column's name says that it holds. The data have the last word."""

import re
from enum import Enum, auto

from ._names import bare_name


class Role(Enum):
    UNCERTAINTY = auto()
    FOIL = auto()  # the calibration standard behind the sample
    ABSORPTION = auto()
    DERIVED = auto()  # by its owner, under a name of their own
    BOOKKEEPING = auto()  # clocks, total count rates and the by-products of normalising
    MONITOR = auto()
    TRANSMITTED = auto()
    EMITTED = auto()  # fluorescence or electron yield
    UNKNOWN = auto()


#: XDI's and Athena's names for absorption, best first.
ABSORPTION = ("normtrans", "normfluor", "norm", "flat", "mutrans", "mufluor", "xmu", "mu")
_ALIASES = {
    **dict.fromkeys(("io", "izero"), "i0"),
    **dict.fromkeys(("it", "i1"), "itrans"),
    **dict.fromkeys(("if", "iff", "ifluo"), "ifluor"),
    "mut": "mutrans",
    **dict.fromkeys(("muf", "mufluo"), "mufluor"),
}
# Each is matched against a name's words. What follows the first word is a channel or a hutch: 'I0-32'.
_PATTERNS = {
    Role.UNCERTAINTY: r"(.* )?(err(or)?|sigma|std(dev)?|uncertainty)",
    Role.FOIL: r"(.* )?(x?mu|norm|i)?(ref(er(ence)?)?|foil)\d*( .*)?|(ir|i2|i(on|c) ?2)( .*)?",
    Role.DERIVED: r"(x?mu|absor[bp]\w*|od)\d*( .*)?|(.* )?norm(ali[sz]ed)?\d*( .*)?",
    Role.BOOKKEEPING: (
        r"(.* )?((count|int|real|live|dead|dwell|h)?time(stamp)?|date(time)?|sec(onds?)?|clock|dwell"
        r"|epoch|[io]cr\d*|(in|out)put ?counts?|dt ?factor|ring ?current|reset)( .*)?|if(slow|fast)\d*"
        r"|[nf]?bkg|n?der\d?|nsec|(pre|post) edge"
    ),
    Role.MONITOR: r"(i ?0|io|izero|mon(itor)?|i(on|c) ?0|incident)( .*)?|.* i0( .*)?",
    Role.TRANSMITTED: r"(it|i1|i ?trans\w*|trans(mitted|mission)?|i(on|c) ?1)( .*)?",
    Role.EMITTED: (
        r"(iff?(ch)?|i? ?fluo\w*|[tp]fy|[tp]ey|pips|lytle)\d*( .*)?"
        r"|(.* )?([a-z]{0,2}[kl]a\d?|(mca|sdd|sca|roi|vortex)\d*)( .*)?"
    ),
}
_RATIO = re.compile(r"(/|_?over_?)\s*(i[0o1t]|mon)|^(ln|log)[ _(]*i[0o]", re.IGNORECASE)


def words(name: str) -> str:
    """Reduce a name to lower-case words with a space between."""
    return " ".join(re.findall(r"[^\W_]+", name.lower()))


def key(name: str) -> str:
    """Reduce a column's name, such as 'I0 (counts)' or 'mu(E)', to XDI's word for it."""
    word = words(bare_name(name)).removesuffix(" counts").replace(" ", "")
    return _ALIASES.get(word, word)


def names_absorption(name: str) -> bool:
    """Tell whether a column's owner calls it absorption, as with 'xmu' or 'mu_sample'."""
    return role_of(name) in (Role.ABSORPTION, Role.DERIVED) and not _RATIO.search(name) and " / " not in name


def role_of(name: str) -> Role:
    """Tell what a column with this name would hold."""
    if key(name) in ABSORPTION and not re.fullmatch(_PATTERNS[Role.UNCERTAINTY], words(name)):
        return Role.ABSORPTION
    if _RATIO.search(name) and "ref" not in name.lower():
        return Role.DERIVED
    for role, pattern in _PATTERNS.items():
        if re.fullmatch(pattern, words(name if role is Role.UNCERTAINTY else bare_name(name))):
            return role
    return Role.UNKNOWN
