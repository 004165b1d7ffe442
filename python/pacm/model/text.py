"""Gets model text from a string or a file, and undoes what other programs did to it."""

from __future__ import annotations

import os
import re
import unicodedata
import warnings

from pacm.errors import DataError, ModelError, PacmWarning

_OPERATOR = re.compile(r"[~|<>\n\r∼˜～]|[:=]=")
_FILE_NAME = re.compile(r"[/\\]|\.(?:txt|lav|lavaan|mod|model|sem|pacm|r)$", re.IGNORECASE)
_CONTROLS = "\0\v\f\x1a"
_BACKQUOTED = re.compile(r"(`[^`\n]*`)")
_FENCE = re.compile(r"^[ \t]*```[^`\n]*$", re.MULTILINE)
_WORD = re.compile(r"\w+")
# Joiners are part of the spelling in Persian and Indic scripts, and debris beside ASCII.
_STRAY_JOINER = re.compile("(?<![^\0-\x7f])[\u200c\u200d]|[\u200c\u200d](?![^\0-\x7f])")

_FULL_WIDTH = {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
_LOOK_ALIKES = {
    " ": "\f\xa0\u1680\u202f\u205f\u3000" + "".join(map(chr, range(0x2000, 0x200B))),
    "": "\0\x1a\xad\u200b\u200e\u200f\u202a\u202b\u202c\u202d\u202e\u2060\ufeff",
    "\n": "\v\x85\u2028\u2029",
    "~": "\u02dc\u2053\u223c\u223d\u301c",
    "-": "\u2010\u2011\u2012\u2013\u2014\u2212\ufe63",
    "*": "\xd7\u204e\u2217\u22c5\u22c6\u2731\ufe61",
    "'": "\u2018\u2019\u201a\u201b",
    '"': "\u201c\u201d\u201e\u201f\xab\xbb",
    "|": "\u2223",
    "/": "\u2044\u2215",
    ":": "\u2236",
    ":=": "\u2254",
    "<=": "\u2264",
    ">=": "\u2265",
    "<-": "\u2190",
}
_PLAIN = {
    **{ord(odd): usual for usual, odds in _LOOK_ALIKES.items() for odd in odds},
    **{code: usual for code, usual in _FULL_WIDTH.items() if not usual.isalnum()},
    **{code: unicodedata.normalize("NFKC", chr(code)) for code in range(0xFB00, 0xFB07)},
}
# A PDF may set a tilde as an accent over a space or an equals sign.
_TILDE_ACCENT = re.compile("(?<=[ =<~])\u0303")

_R_TOKEN = re.compile(r"[#!][^\n]*|`[^`\n]*`|\"{3}|'{3}|[\"']")
_OPENS_MODEL = re.compile(r"(?:<-|(?<![=:<>])=|\b(?:sem|cfa|growth|lavaan)\(|^)\s*$")
_STATEMENT = re.compile(r"[\w`.)][ \t]*(?:[=<]?~|:=)")
_LOOSE_STATEMENT = re.compile(r"[ \t]*[\w.]+[ \t]*[=<]?~")
_INLINE_END = {quote: re.compile(rf"(?<!\\){quote}|$", re.MULTILINE) for quote in "'\""}


def read_model_text(source: str | os.PathLike[str], *, encoding: str | None = None) -> str:
    """The model in `source`, which is its text or names its file. Lines keep their numbers."""
    if isinstance(source, os.PathLike):
        return _clean(_read(source, encoding))
    if not isinstance(source, str):
        raise ModelError(f"A model must be text or a path, not {type(source).__name__}.")
    name = source.removeprefix("~") if source.startswith(("~/", "~\\")) else source
    if not _OPERATOR.search(name) and (os.path.isfile(source) or _FILE_NAME.search(source)):
        return _clean(_read(source, encoding))
    return _clean(source)


def _read(source: str | os.PathLike[str], encoding: str | None) -> str:
    from pacm.data import decoding

    try:
        path = decoding.existing_file(source)
        if path.suffix.lower() in (".doc", ".docx", ".odt", ".pdf", ".rtf"):
            raise ModelError(f"{path.name} is not plain text. Paste the model into a .txt file.")
        with decoding.open_text(path, encoding) as stream:
            text = stream.read()
    except DataError as error:
        raise ModelError(f"Cannot read the model. {error}") from error
    if decoding.is_undecoded(text):
        for number, line in enumerate(text.split("\n"), 1):
            code = line.partition("#")[0]
            # Comments do not matter, and Word's punctuation is the same in most code pages.
            if decoding.is_undecoded(code) and not _plain(decoding.repair(code)).isascii():
                note = decoding.guess_note(f"Line {number} of {path.name}", decoding.repair(code))
                warnings.warn(note, PacmWarning, stacklevel=4)
                break
        text = decoding.repair(text)
    return text


def _clean(text: str) -> str:
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii() or any(control in text for control in _CONTROLS):
        parts = _BACKQUOTED.split(text)
        parts[::2] = map(_plain, parts[::2])
        text = "".join(parts)
    if "```" in text:
        text = _FENCE.sub("", text)
    if "'" in text or '"' in text:
        text = _unwrap(text)
    return text


def _plain(text: str) -> str:
    text = _STRAY_JOINER.sub("", text.translate(_PLAIN))
    text = unicodedata.normalize("NFC", _TILDE_ACCENT.sub("~", text))
    return text if text.isascii() else _WORD.sub(_narrow, text)


def _narrow(word: re.Match[str]) -> str:
    """Full-width letters and digits become ASCII, unless they are in a name of another script."""
    narrow = word[0].translate(_FULL_WIDTH)
    return narrow if narrow.isascii() else word[0]


def _unwrap(text: str) -> str:
    """Blanks out the script around a model that is quoted, as in `model <- ' ... '`."""
    spans = _quoted_models(text)
    if not spans:
        return text
    if len(spans) > 1:
        lines = ", ".join(str(text.count("\n", 0, start) + 1) for start, _ in spans[:5])
        raise ModelError(f"The script holds several models, on lines {lines}. Keep only one.")
    start, end = spans[0]
    before, after = text[:start].split("\n"), text[end:].split("\n")
    last = text.count("\n", 0, end) + 1
    for number, line in (*enumerate(before[:-1], 1), *enumerate(after[1:], last + 1)):
        # A formula that continues an R call ends in a comma or a bracket.
        if _LOOSE_STATEMENT.match(line) and not re.search(r"[,)]", line.partition("#")[0]):
            raise ModelError(
                f"Line {number} is outside the quotes around the model, which close on line "
                f"{last}. Move it inside, or remove the quotes."
            )
    model = text[start:end].replace("\\'", "'").replace('\\"', '"')
    return "\n" * (len(before) - 1) + model + "\n" * (len(after) - 1)


def _quoted_models(text: str) -> list[tuple[int, int]]:
    """Where the strings lie that are assigned or fitted, and hold a statement."""
    spans = []
    position = 0
    code = ""
    while token := _R_TOKEN.search(text, position):
        # The little that matters of the code so far, without its comments.
        code = (code + text[position : token.start()]).rstrip()[-16:]
        quote, position = token[0], token.end()
        if quote[0] in "#!":
            continue
        if quote[0] != "`":
            opens = _OPENS_MODEL.search(code) is not None
            end = _closing(text, quote, position) if opens else None
            if end is None:
                end = _INLINE_END[quote[0]].search(text, position).start()  # type: ignore[union-attr]
            elif _STATEMENT.search(text, position, end):
                spans.append((position, end))
            position = end + len(quote)
        code += "_"
    return spans


def _closing(text: str, quote: str, start: int) -> int | None:
    """The end of a string that may span lines; None for a quoted label, as in `"a"*x`."""
    end = start - 1
    while (end := text.find(quote, end + 1)) >= 0:
        after = text[end + len(quote) : end + len(quote) + 40].lstrip(" \t")[:1]
        if after == "*" and text.find(quote, start) == end:
            return None
        # Not an escaped quote, a label's, or the apostrophe of "Bollen's" in a comment.
        if text[end - 1] != "\\" and not after.isalnum() and after != "*":
            return end
    return len(text)
