"""Parses the part of C and C++ that has no assignments. gdb has already accepted the text."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from .bytecode import Unprovable

TOKEN = re.compile(
    r"""\s*(?:
    (?P<literal> \.?\d(?:[eEpP][-+]|[\w.])* | '(?:\\.|[^\\'])[0-9a-fA-F]*' )
    | (?P<string> "(?:\\.|[^\\"])*" )
    | (?P<name> \$\w* | [A-Za-z_]\w*(?:::[A-Za-z_]\w*)* )
    | (?P<mark> \+\+ | -- | ->\*? | && | \|\| | << | >> | [<>=!]= | \S )
    )""",
    re.VERBOSE | re.ASCII,
)
LEVELS = ["||", "&&", "|", "^", "&", "== !=", "< > <= >=", "<< >>", "+ -", "* / %"]
PRECEDENCE = {mark: level for level, marks in enumerate(LEVELS) for mark in marks.split()}


class Node(NamedTuple):
    # literal, string, name, unary, binary, choice, cast, call, index or member
    kind: str
    text: str
    parts: tuple[Node, ...] = ()

    def walk(self) -> Iterator[Node]:
        yield self
        for part in self.parts:
            yield from part.walk()


def parse(text: str, is_type: Callable[[str], bool]) -> Node:
    """`is_type` says whether a word can start a type's name."""
    parser = Parser(text, is_type)
    tree = parser.expression()
    parser.expect("")
    return tree


class Parser:
    def __init__(self, text: str, is_type: Callable[[str], bool]) -> None:
        found = [(match.lastgroup or "", match[0].strip()) for match in TOKEN.finditer(text)]
        self.tokens = [("mark", ""), ("mark", ""), *reversed(found)]
        self.is_type = is_type

    def peek(self) -> str:
        return self.tokens[-1][1]

    def take(self) -> tuple[str, str]:
        if not self.peek():
            raise Unprovable
        return self.tokens.pop()

    def accept(self, mark: str) -> bool:
        return self.peek() == mark and bool(self.tokens.pop())

    def expect(self, mark: str) -> None:
        if not self.accept(mark):
            raise Unprovable

    def expression(self) -> Node:
        test = self.binary(0)
        if not self.accept("?"):
            return test
        first = self.expression()
        self.expect(":")
        return Node("choice", "", (test, first, self.expression()))

    def binary(self, lowest: int) -> Node:
        left = self.unary()
        while PRECEDENCE.get(self.peek(), -1) >= lowest:
            _, mark = self.take()
            left = Node("binary", mark, (left, self.binary(PRECEDENCE[mark] + 1)))
        return left

    def unary(self) -> Node:
        if self.peek() in ("!", "~", "-", "+", "*", "&"):
            return Node("unary", self.take()[1], (self.unary(),))
        kind, word = self.tokens[-2]
        if self.peek() == "(" and kind == "name" and self.is_type(word):
            self.take()
            words = []
            while not self.accept(")"):
                words.append(self.take()[1])
            if "(" in words:
                raise Unprovable
            return Node("cast", " ".join(words), (self.unary(),))
        return self.postfix(self.primary())

    def primary(self) -> Node:
        kind, text = self.take()
        if text == "(":
            inner = self.expression()
            self.expect(")")
            return inner
        if kind == "mark":
            raise Unprovable
        return Node(kind, text)

    def postfix(self, node: Node) -> Node:
        while True:
            if self.accept("["):
                node = Node("index", "", (node, self.expression()))
                self.expect("]")
            elif self.accept("."):
                node = Node("member", self.take()[1], (node,))
            elif self.accept("->"):
                node = Node("member", self.take()[1], (Node("unary", "*", (node,)),))
            elif self.accept("("):
                parts = [node]
                while not self.accept(")"):
                    if len(parts) > 1:
                        self.expect(",")
                    parts.append(self.expression())
                node = Node("call", node.text if node.kind == "name" else "", tuple(parts))
            else:
                return node
