"""Renaming identifiers in generated C, so that two laws or two controllers can link together."""

import re
from collections.abc import Callable, Collection

DEFAULT_NAME = "controller"
_KEYWORDS = """auto bool break case char class const continue default delete do double else enum
extern false float for goto if inline int long new register restrict return short signed sizeof
static struct switch true typedef union unsigned void volatile while"""
# A comment, a string, or an identifier that is no member of a struct. Only the last is captured.
_TOKEN = re.compile(r'//.*|"(?:\\.|[^"\\])*"|(?<![\w.])(?<!->)([A-Za-z_]\w*)')
_FUNCTION = re.compile(r"^static [\w ]+?[ *](\w+)\(", re.MULTILINE)
_PLACES = ("READING_", "OUTPUT_", "INPUT_", "AGE_", "FORECAST_")  # which start the header's enums


def _renamed(code: str, new_name: Callable[[str], str]) -> str:
    return _TOKEN.sub(lambda token: new_name(token[1]) if token[1] else token[0], code)


def as_backup(law_code: str, constants: Collection[str]) -> str:
    """Return a law's code with "backup" in the names of its functions, constants and memory."""
    new_names = {"controller_law": "controller_backup"}
    for name in [*constants, *_FUNCTION.findall(law_code)]:
        new_names[name] = f"BACKUP_{name}" if name.isupper() else f"backup_{name}"
    return _renamed(law_code, lambda name: new_names.get(name, name))


def check_name(name: str) -> None:
    """Refuse a name for a controller that C cannot take."""
    if not re.fullmatch(r"[a-z][a-z0-9_]{0,30}", str(name)) or name in _KEYWORDS.split():
        raise ValueError(
            f"The name {name!r} cannot name a type in C. Give lower-case letters, digits and "
            'underscores, such as "supply_1".'
        )


def under_name(files: dict[str, str], name: str) -> dict[str, str]:
    """Return the files with a user's name in every identifier that they make public."""
    if name == DEFAULT_NAME:
        return files
    if any(name in _TOKEN.findall(code) for code in files.values()):
        raise ValueError(f"The exported code uses the name {name!r} already. Choose another.")
    in_header = set(_TOKEN.findall(files["controller.h"]))

    def new_name(old: str) -> str:
        stem, mark, rest = old.partition("_")
        if stem == DEFAULT_NAME:
            return name + mark + rest
        if stem == DEFAULT_NAME.upper():
            return name.upper() + mark + rest
        return f"{name.upper()}_{old}" if old in in_header and old.startswith(_PLACES) else old

    new_files = {"controller.h": f"{name}.h", "controller.c": f"{name}.c"}
    new_files["selftest.c"] = f"{name}_selftest.c"
    mentions = re.compile(r"\bcontroller(?=_reset|_step|\.[ch]\b)|\b(?=selftest\.c\b)")
    return {
        new_files[file]: mentions.sub(
            lambda mention: name if mention[0] else f"{name}_", _renamed(code, new_name)
        )
        for file, code in files.items()
    }
