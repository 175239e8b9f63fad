"""Write C: tables, functions and text, and leave out whatever nothing uses."""

import re
import textwrap
from collections.abc import Iterable
from importlib import resources
from typing import Any

import numpy as np

C_TYPES = {"int8": "int8_t", "uint8": "uint8_t", "int32": "int32_t", "float32": "float"}
_COMMENTS_AND_STRINGS = re.compile(r'/\*.*?\*/|"[^"]*"', re.DOTALL)
_DEFINED = re.compile(r"^static (?:struct \{.*\} )?[^=({\[]*?(\w+)(?:[(\[;]| =)", re.DOTALL)


def runtime_file(name: str) -> str:
    """One of those in `runtime/`."""
    return (resources.files(__package__) / "runtime" / name).read_text(encoding="utf-8")


def literal(value: Any) -> str:
    """A number. A float gets the fewest digits that give the same float32."""
    return f"{np.float32(value)!s}f" if isinstance(value, float | np.floating) else str(int(value))


def string(text: str) -> str:
    """A literal of the text's UTF-8 bytes, in which no character has a meaning to C."""
    plain = (chr(byte) if re.fullmatch(rb"[\w ,.()'-]", bytes([byte])) else f"\\{byte:03o}" for byte in text.encode())
    return f'"{"".join(plain)}"'


def comment(text: str) -> str:
    """A comment that no layer's name can end."""
    plain = re.sub(r"[^\w .,:#>-]", "_", text, flags=re.ASCII)
    return f"/* {plain} */"


def function(signature: str, lines: Iterable[str], returns: str = "void") -> str:
    """A static function."""
    return "\n".join([f"static {returns} {signature}", "{", *(f"    {line}" for line in lines), "}"])


def constants(**values: Any) -> str:
    """A macro for each."""
    return "\n".join(f"#define {name} {literal(value)}" for name, value in values.items())


class Tables:
    """Constant arrays, each with its size in bytes."""

    def __init__(self) -> None:
        self.definitions: list[str] = []
        self.bytes: dict[str, int] = {}

    def add(self, name: str, values: Any, dtype: str) -> str:
        """Define the values under this name, and return the name."""
        flat = np.asarray(values).astype(dtype).flatten()
        numbers = list(map(literal, flat) if dtype == "float32" else map(str, flat.tolist()))
        count = 116 // (max(map(len, numbers)) + 2)
        lines = ",\n".join(", ".join(numbers[start : start + count]) for start in range(0, len(numbers), count))
        body = textwrap.indent(lines, "    ")
        self.definitions.append(f"static const {C_TYPES[dtype]} {name}[{flat.size}] = {{\n{body}\n}};")
        self.bytes[name] = flat.nbytes
        return name


def without_unused(source: str) -> tuple[str, set[str]]:
    """The source without the static definitions that nothing reaches, and the names that are still in it.

    Definitions are set apart by blank lines, and come before their uses.
    """
    used: set[str] = set()
    kept = []
    for part in reversed(re.split(r"\n\n+(?=\S)", source.strip())):
        code = _COMMENTS_AND_STRINGS.sub("", part).strip()
        defined = _DEFINED.match(code)
        if not defined or defined[1] in used:
            used.update(re.findall(r"\b[A-Za-z_]\w*", code))
            kept.append(part)
    return "\n\n".join(reversed(kept)) + "\n", used
