"""The monitor's packets, for a bare protocol client."""

from xml.etree import ElementTree

from .rsp import Rsp


def to_hex(text: str | bytes) -> str:
    return (text.encode() if isinstance(text, str) else text).hex()


def run(client: Rsp, line: str | bytes, status: str = "OK") -> str:
    """Runs a monitor command, checks how it ends, and returns its output."""
    output = b""
    reply = client(f"qRcmd,{to_hex(line)}")
    while reply.startswith("O") and reply != "OK":
        output += bytes.fromhex(reply[1:])
        reply = client.receive()
    assert reply == status, output
    return output.decode(errors="backslashreplace")


def read(client: Rsp, name: str, text: str | bytes, page: int = 0x40000) -> ElementTree.Element:
    document = ""
    while True:
        reply = client(f"qXfer:{name}:read:{to_hex(text)}:{len(document):x},{page:x}")
        assert reply[:1] in ("m", "l") and len(reply) <= page + 1, reply
        document += reply[1:]
        if reply[0] == "l":
            return ElementTree.fromstring(document.encode("latin-1"))


def symbols(client: Rsp, text: str | bytes) -> list[dict[str, str]]:
    return [symbol.attrib for symbol in read(client, "symbols", text).findall("symbol")]


def names(client: Rsp, text: str | bytes) -> list[str]:
    return [symbol["name"] for symbol in symbols(client, text)]


def matches(client: Rsp, line: str | bytes) -> list[str]:
    return [match.text or "" for match in read(client, "completions", line)]
