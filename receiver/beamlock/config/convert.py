"""From tables as people write them to typed structs, with errors that name the key.

`msgspec.convert` would do the typing, but suggests no key for a misspelt one, lists no choices,
names one bound of a range, and takes neither `16-QAM`, `1e3` for a count, nor relative paths.
"""

import difflib
import math
import numbers
import os
import re
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import inspect as kinds

from beamlock.config.schema import ConfigError
from beamlock_drivers.text import UNREADABLE

Struct = TypeVar("Struct", bound=msgspec.Struct)

_describe = cache(kinds.type_info)


def convert(tables: Mapping[str, Any], struct: type[Struct], folder: Path | None = None) -> Struct:
    """Build `struct` from nested mappings. Paths are taken relative to `folder`."""
    result: Struct = _value(tables, _describe(struct), "", folder)
    return result


def _refuse(key: str, wanted: str, value: object) -> ConfigError:
    if isinstance(value, Mapping | list | tuple):
        shown = "a table" if isinstance(value, Mapping) else f"a list of {len(value)}"
    elif isinstance(value, int) and value.bit_length() > 128:
        shown = "a number that large"
    else:
        shown = repr(value)[:60]
    return ConfigError(f"{key or 'the configuration'} must be {wanted}, not {shown}")


def _shown(name: object) -> str:
    """A key from the file, in quotes unless it could stand there without them."""
    text = str(name)[:60]
    return text if re.fullmatch(r"[\w-]+", text, re.ASCII) else repr(text)


def _value(value: Any, kind: kinds.Type, key: str, folder: Path | None) -> Any:
    match kind:
        case kinds.Metadata():
            is_path = (kind.extra or {}).get("path")
            if is_path and isinstance(value, os.PathLike):
                value = os.fspath(value)
            value = _value(value, kind.type, key, folder)
            return _path(value, key, folder) if is_path and value is not None else value
        case kinds.UnionType():
            return _one_of(value, kind, key, folder)
        case kinds.StructType():
            return _struct(value, kind, key, folder)
        case kinds.VarTupleType() | kinds.ListType():
            items = _items(value, kind, key, folder)
            return items if isinstance(kind, kinds.ListType) else tuple(items)
        case kinds.DictType():
            if not isinstance(value, Mapping):
                raise _refuse(key, "a table", value)
            return {
                name: _value(item, kind.value_type, f"{key}.{_shown(name)}", folder)
                for name, item in value.items()
            }
        case kinds.LiteralType():
            return choice(value, kind.values, key)
        case kinds.IntType() | kinds.FloatType():
            return _number(value, kind, key)
        case kinds.BoolType():
            if not isinstance(value, bool):
                raise _refuse(key, "true or false", value)
            return value
        case kinds.StrType():
            if not isinstance(value, str) or len(value) < (kind.min_length or 0):
                raise _refuse(key, "some text in quotes", value)
            if UNREADABLE in value:
                raise ConfigError(f"{key} holds letters in a legacy code page; save it as UTF-8")
            return value
    raise TypeError(f"{key} has a type that a configuration cannot hold: {kind}")


def _path(text: str, key: str, folder: Path | None) -> str:
    if not text or "\0" in text:
        raise _refuse(key, "a path", text)
    text = os.path.expanduser(text)  # noqa: PTH111 - Path's raises for an unknown user
    return text if folder is None else str(folder / text)


def _one_of(value: Any, kind: kinds.UnionType, key: str, folder: Path | None) -> Any:
    if value is None and kind.includes_none:
        return None
    options = [option for option in kind.types if not isinstance(option, kinds.NoneType)]
    tagged = {o.tag: o for o in options if isinstance(o, kinds.StructType) and o.tag_field}
    if tagged and isinstance(value, Mapping):
        first = next(iter(tagged.values()))  # the default
        tag = choice(value.get(first.tag_field, first.tag), tagged, f"{key}.{first.tag_field}")
        return _struct(value, tagged[tag], key, folder)
    errors = []
    for option in options:
        try:
            return _value(value, option, key, folder)
        except ConfigError as error:
            errors.append(error)
    is_list = isinstance(value, list | tuple)
    fitting = (
        error
        for option, error in zip(options, errors, strict=True)
        if isinstance(option, kinds.CollectionType) == is_list
    )
    raise next(fitting, errors[0])


def _struct(value: Any, kind: kinds.StructType, key: str, folder: Path | None) -> Any:
    if not isinstance(value, Mapping):
        raise _refuse(key, "a table", value)
    prefix = f"{key}." if key else ""
    fields = {field.encode_name: field for field in kind.fields}
    for name in value:
        if name not in fields and name != kind.tag_field:
            raise ConfigError(f"unknown key {prefix}{_shown(name)}; {_hint(str(name), kind)}")
    arguments = {}
    for name, field in fields.items():
        if name in value:
            arguments[field.name] = _value(value[name], field.type, prefix + name, folder)
        elif field.required and isinstance(field.type, kinds.StructType):
            arguments[field.name] = _struct({}, field.type, prefix + name, folder)
        elif field.required:
            raise ConfigError(f"{prefix}{name} is required, and missing")
    try:
        return kind.cls(**arguments)
    except ValueError as error:
        names_key = str(error).startswith(prefix)
        raise ConfigError(str(error) if names_key else f"{key}: {error}") from None


def _hint(name: str, kind: kinds.StructType) -> str:
    names = [field.encode_name for field in kind.fields] + [kind.tag_field] * bool(kind.tag_field)
    known = [known for known in names if known]
    if close := difflib.get_close_matches(name.lower(), known, n=1):
        return f"did you mean {close[0]}?"
    for field in kind.fields:
        if isinstance(field.type, kinds.StructType) and name in field.type.cls.__struct_fields__:
            return f"it belongs under [{field.encode_name}]"
    scope = f' with {kind.tag_field} = "{kind.tag}"' if kind.tag_field else ""
    return f"the keys here{scope} are {', '.join(known)}"


def _items(value: Any, kind: kinds.CollectionType, key: str, folder: Path | None) -> list[Any]:
    if isinstance(value, str) and not isinstance(kind.item_type, kinds.StructType):
        value = [value]
    if not isinstance(value, list | tuple):
        of_tables = isinstance(kind.item_type, kinds.StructType)
        raise _refuse(
            key, f"a list of tables, each headed [[{key}]]" if of_tables else "a list", value
        )
    if len(value) < (kind.min_length or 0):
        raise _refuse(key, f"a list of at least {kind.min_length}", value)
    if kind.max_length is not None and len(value) > kind.max_length:
        raise _refuse(key, f"a list of at most {kind.max_length}", value)
    return [_value(item, kind.item_type, f"{key}[{i}]", folder) for i, item in enumerate(value)]


def _spelling(text: str) -> str:
    """The same for `16qam`, `16-QAM` and `QAM16`, and for `fs-beam` and `FS_BEAM`."""
    return re.sub(r"^qam(\d+)$", r"\1qam", re.sub(r"[\s_\-‐-―]", "", text.lower()))


def choice(value: Any, choices: Iterable[Any], key: str) -> Any:
    """The one of `choices` that `value` spells."""
    for each in choices:
        if isinstance(value, type(each)) and _spelling(str(value)) == _spelling(str(each)):
            return each
    raise _refuse(key, "one of " + ", ".join(f'"{each}"' for each in choices), value)


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _number(value: Any, kind: kinds.IntType | kinds.FloatType, key: str) -> float:
    whole = isinstance(kind, kinds.IntType)
    if not _is_number(value):
        raise _refuse(key, "a whole number" if whole else "a number", value)
    number = float(value) if abs(value) < 1e30 else math.nan
    if math.isnan(number):
        raise _refuse(key, "a finite number", value)
    if whole and not number.is_integer():
        raise _refuse(key, "a whole number", value)
    bounds = [
        (kind.gt, "above", kind.gt is None or number > kind.gt),
        (kind.ge, "at least", kind.ge is None or number >= kind.ge),
        (kind.lt, "below", kind.lt is None or number < kind.lt),
        (kind.le, "at most", kind.le is None or number <= kind.le),
    ]
    if not all(holds for _, _, holds in bounds):
        wanted = " and ".join(f"{words} {at:g}" for at, words, _ in bounds if at is not None)
        raise _refuse(key, wanted, value)
    return math.floor(value) if whole else number
