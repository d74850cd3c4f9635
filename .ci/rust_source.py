"""Reads Rust source as tokens, for `.ci/planted`. It expands no macro."""

import re
from pathlib import Path
from typing import Iterator, NamedTuple

TOKEN = re.compile(
    r"""(?P<comment> //[^\n]* | /\*.*?\*/ )
      | [bc]?r(?P<hashes>\#*)".*?"(?P=hashes)   # a raw string
      | [bc]?"(?:\\.|[^"\\])*"                  # a string
      | b?'(?:\\.[^']*|[^'\\])'                 # a character
      | '?\w+                                   # a word or a lifetime
      | :: | -> | => | \S""",
    re.S | re.X,
)
OPENING, CLOSING = ("(", "[", "{"), (")", "]", "}")
# An attribute, without its spaces, that keeps its item for tests or docs.
ONLY_IN_TESTS = re.compile(r"#\[cfg\((all\((.*,)?)?(test|doctest|doc)[,)]")


class Token(NamedTuple):
    text: str
    start: int
    end: int


def tokenize(text: str) -> list[Token]:
    """Leaves out spaces and comments."""
    return [Token(m[0], m.start(), m.end()) for m in TOKEN.finditer(text) if not m["comment"]]


class Source:
    """One file. Its methods take and give indexes into `tokens`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.text = path.read_text()
        self.tokens = tokenize(self.text)
        self.words = [token.text for token in self.tokens]
        self.partner: dict[int, int] = {}  # of each opening bracket, the one that closes it
        opened: list[int] = []
        for index, word in enumerate(self.words):
            if word in OPENING:
                opened.append(index)
            elif word in CLOSING:
                self.partner[opened.pop()] = index

        self.in_tests: set[int] = set()
        for index in self.find("#", "["):
            if ONLY_IN_TESTS.match("".join(self.words[index : self.partner[index + 1] + 1])):
                self.in_tests.update(range(index, self.item_end(index) + 1))

    def find(self, *words: str) -> Iterator[int]:
        """Each place outside test code where these words follow one another."""
        for index, word in enumerate(self.words):
            if word == words[0] and index not in self.in_tests:
                if tuple(self.words[index : index + len(words)]) == words:
                    yield index

    def body(self, index: int) -> int | None:
        """The `{` of the item that starts here, if it has one."""
        while self.words[index] not in ("{", ";", *CLOSING):
            index = self.partner.get(index, index) + 1
        return index if self.words[index] == "{" else None

    def item_end(self, index: int) -> int:
        """The last token of the item, field or statement that starts here."""
        is_item = False  # An item's header may have commas. Anything else ends at one.
        while (word := self.words[index]) not in ("{", ";", *CLOSING):
            is_item |= word in ("fn", "impl", "struct", "enum", "trait", "type", "static", "const")
            if word == "," and not is_item:
                break
            index = self.partner.get(index, index) + 1
        return self.partner.get(index, index)

    def line(self, index: int) -> int:
        return self.text.count("\n", 0, self.tokens[index].start) + 1


def read_sources(directory: Path) -> list[Source]:
    """Every Rust file under it, but for those named `tests.rs` or in a folder `tests`."""
    paths = sorted(directory.rglob("*.rs"))
    is_test = {path: "tests" in path.relative_to(directory).with_suffix("").parts for path in paths}
    return [Source(path) for path in paths if not is_test[path]]
