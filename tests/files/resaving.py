"""Save a table in the ways that people and spreadsheets do."""

GERMAN = {"delimiter": ";", "spell": lambda number: repr(number).replace(".", ",")}
WAYS = {
    "clean": {},
    "no names": {"named": False},
    "keV": {"scale": 1000},
    "keV, no names": {"scale": 1000, "named": False},
    "descending": {"step": -1},
    "title rows": {"above": ["Iron standards, 2021", "2021-03-04 10:15", "3 scans averaged", ""]},
    "title, no names": {"above": ["Iron standards, 2021"], "named": False},
    "empty rows": {"end": "\n\n"},
    "rows of delimiters": {"end": ",,\n,,,\n"},
    "semicolons": {"delimiter": ";"},
    "decimal commas": GERMAN,
    "decimal commas, no names": {**GERMAN, "named": False},
    "decimal commas, keV": {**GERMAN, "scale": 1000},
    "decimal commas, tabs": {**GERMAN, "delimiter": "\t"},
    "decimal commas, spaces": {**GERMAN, "delimiter": "  "},
    "quoted decimal commas": {"spell": lambda number: f'"{number!r}"'.replace(".", ",")},
    "thousands": {"spell": lambda number: f'"{number:,}"'},
    "German thousands": {**GERMAN, "spell": lambda number: f"{number:_}".replace(".", ",").replace("_", ".")},
    "exponents": {"spell": lambda number: f"{number:+.17E}"},
    "typeset minus": {"spell": lambda number: repr(number).replace("-", "\u2212")},
    "full-width digits": {"spell": lambda number: "".join(chr(ord(c) + 0xFEE0) for c in repr(number))},
    "tabs": {"delimiter": "\t"},
    "spaces": {"delimiter": "   "},
    "space after comma": {"delimiter": ", "},
    "CRLF": {"end": "\r\n"},
    "CR": {"end": "\r"},
    "BOM": {"encoding": "utf-8-sig", "named": False},
    "UTF-16": {"encoding": "utf-16", "delimiter": "\t", "end": "\r\n"},
    "UTF-16 without a mark": {"encoding": "utf-16-be"},
    "Windows text": {"encoding": "cp1252", "above": ["µXANES"]},
    "Excel in Germany": {**GERMAN, "encoding": "utf-8-sig", "end": ";\r\n", "above": ["sep=;", "Eisen;;"]},
}


def resave(path, names, energies, columns, way):
    options = {"delimiter": ",", "spell": repr, "end": "\n", "encoding": "utf-8", **WAYS[way]}
    rows = [
        [options["spell"](float(number)) for number in (energy / options.get("scale", 1), *values)]
        for energy, values in zip(energies, columns, strict=True)
    ]
    table = [names] * options.get("named", True) + rows[:: options.get("step", 1)]
    lines = options.get("above", []) + [options["delimiter"].join(row) for row in table]
    path.write_bytes("".join(line + options["end"] for line in lines).encode(options["encoding"]))
    return path
