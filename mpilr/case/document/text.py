"""From the bytes of a case file, as people save them, to a document; and `--set` on top."""

from __future__ import annotations

import codecs
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpilr import limits
from mpilr.case.formulas.parser import find_name
from mpilr.errors import InputError
from mpilr.spelling import fold, shown

BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
STRING_OR_COMMENT = re.compile(r""""(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#[^\n]*""")
BARE_KEY_PATH = re.compile(r"[\w\- \t.]+")


def read_document(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(limits.CASE_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read the case file: {error.strerror}") from None
    if raw.startswith(b"\x89HDF"):
        raise InputError(f"{path}: this is an HDF5 file, not a case file; try `mpilr info`")
    if len(raw) > limits.CASE_FILE_BYTES:
        raise InputError(
            f"{path}: larger than the limit of {limits.CASE_FILE_BYTES} bytes for a case file; "
            'put data in files of their own, as in { file = "f.npy" }'
        )
    try:
        return parse_toml(decode(raw))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def decode(raw: bytes) -> str:
    """Bytes of a legacy code page become U+FFFD: harmless in a comment, an error anywhere else."""
    encoding = next((name for mark, name in BYTE_ORDER_MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw.count(0) > len(raw) / 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    text = raw.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a\0")
    return re.sub(r"\r+\n|\r", "\n", text)


def parse_toml(text: str) -> dict[str, Any]:
    # tomllib needs memory quadratic in the length of a dotted key.
    for run in BARE_KEY_PATH.finditer(STRING_OR_COMMENT.sub("s", text)):
        if run.group().count(".") > limits.NESTING:
            raise InputError(f"a key is nested deeper than the limit of {limits.NESTING}")
    try:
        return tomllib.loads(_plain_spaces(text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(_syntax_message(str(error), text)) from None
    except RecursionError:
        raise InputError(f"brackets are nested deeper than the limit of {limits.NESTING}") from None
    except ValueError:
        raise InputError("a number has too many digits") from None


def _plain_spaces(text: str) -> str:
    """Pasted text brings no-break spaces and minus signs; outside strings, both are plain."""
    pattern = rf"{STRING_OR_COMMENT.pattern}|([\u00a0\u2009\u202f\u3000\u200b−])"
    return re.sub(pattern, lambda m: m[0] if m[1] is None else "-" if m[1] == "−" else " ", text)


def _syntax_message(cause: str, text: str) -> str:
    lines = text.rstrip("\n").split("\n")
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)$", cause)
    number = min(int(place[1]), len(lines)) if place and place[1] else len(lines)
    line = lines[number - 1]
    if re.search("[“”‘’„]", line):
        hint = 'use straight quotes (")'
    elif re.search(r"=\s*-?\d+,\d", line):
        hint = "write a decimal point, not a comma"
    elif "\\" in line:
        hint = "write a path with / or in single quotes"
    else:
        hint = (
            "words and formulas need quotes"
            if re.match("Invalid value|Expected newline|Unclosed array", cause)
            else ""
        )
    cause = cause[: place.start()] if place else cause
    printable = "".join(c if c.isprintable() else " " for c in line.strip()[:120])
    return (
        f"line {number}: TOML syntax: {cause[:200]}{f' ({hint})' if hint else ''}\n    {printable}"
    )


def apply_setting(document: dict[str, Any], setting: str) -> None:
    """Apply `dotted.key=value`, where the value is TOML or a bare word."""
    dotted, equals, text = setting.partition("=")
    keys = [key.strip() for key in dotted.split(".")]
    if not equals or not all(keys) or not text.strip() or len(keys) > limits.NESTING:
        raise InputError(f"--set {shown(setting)}: expected KEY=VALUE, as in grid.cells=[256,256]")
    table = document
    for key in keys[:-1]:
        key = _spelled_in(table, key)
        if not isinstance(table.get(key), dict):
            table[key] = {}
        table = table[key]
    if [fold(key) for key in keys[:-1]] != ["parameters"]:
        table[_spelled_in(table, keys[-1])] = _setting_value(text.strip())
    else:
        table[find_name(keys[-1], table) or keys[-1]] = _setting_value(text.strip())


def _spelled_in(table: Mapping[str, Any], key: str) -> str:
    return next((name for name in table if fold(name) == fold(key)), key)


def _setting_value(text: str, depth: int = 0) -> Any:
    try:
        return parse_toml(f"value = {text}")["value"] if "\n" not in text else text
    except InputError:
        if not (text.startswith("[") and text.endswith("]")) or depth > 2:
            return text
    # The shell has taken the quotes out of a list, as in force=[0,"sin(x)"].
    items, nesting = [""], 0
    for character in text[1:-1]:
        nesting += (character in "([{") - (character in ")]}")
        if character == "," and nesting == 0:
            items.append("")
        else:
            items[-1] += character
    return [_setting_value(item.strip(), depth + 1) for item in items]
