"""XML documents."""

from xml.etree import ElementTree

from meshes.errors import damaged
from meshes.formats.text import decode


def parse_xml(data: bytes) -> ElementTree.Element:
    """Return the root of an XML document."""
    try:
        return ElementTree.fromstring(decode(data).strip())
    except ElementTree.ParseError as error:
        raise damaged(f"it is not well-formed XML ({error})") from None
