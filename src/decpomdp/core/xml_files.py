"""Reading XML files with expat, into elements that know their lines."""

import contextlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import NoReturn
from xml.parsers import expat

from decpomdp.core.errors import DecPomdpError, unknown
from decpomdp.core.files import FilePath
from decpomdp.core.reading import text_blocks, unless_binary

MOST_DEPTH = 200  # readers may descend by recursion


class XmlError(DecPomdpError):
    """A fault in an XML file. The message already names the file and the line."""


@dataclass(slots=True)
class Element:
    tag: str
    attributes: dict[str, str]
    path: FilePath
    line: int
    children: list["Element"] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)

    def error(self, cause: object) -> XmlError:
        return XmlError(f"{self.path}, line {self.line}: {cause}")

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        """Add this element's place to any error in the `with` block that has none."""
        try:
            yield
        except XmlError:
            raise
        except DecPomdpError as error:
            raise self.error(error) from None

    def words(self) -> list[str]:
        """Return the words of an element that holds only text."""
        self._allow_children(())
        return "".join(self.texts).split()

    def allow(self, *tags: str, attributes: Collection[str] | None = ()) -> None:
        """Refuse any text, and all other children and attributes. None allows any attribute."""
        self._allow_children(tags)
        if text := "".join(self.texts).strip():
            raise self.error(f"the text {text!r:.60} does not belong in <{self.tag}>")
        for name in self.attributes:
            if attributes is not None and name not in attributes:
                raise self.error(unknown(f"attribute of <{self.tag}>", name, attributes))

    def _allow_children(self, tags: Collection[str]) -> None:
        for child in self.children:
            if child.tag not in tags:
                wanted = ", ".join(f"<{tag}>" for tag in tags) or "no element"
                raise child.error(
                    f"<{child.tag:.60}> is not read inside <{self.tag}>, which may hold {wanted}"
                )

    def attribute(self, name: str) -> str:
        if not (value := self.attributes.get(name, "").strip()):
            raise self.error(f"<{self.tag}> lacks its attribute {name}")
        return value

    def all(self, *tags: str) -> list["Element"]:
        return [child for child in self.children if child.tag in tags]

    def optional(self, *tags: str) -> "Element | None":
        """Return the child that has one of these tags, if there is one."""
        found = self.all(*tags)
        if len(found) > 1:
            raise found[1].error(
                f"<{found[1].tag}> is one too many in <{self.tag}>, which has <{found[0].tag}> on "
                f"line {found[0].line}"
            )
        return found[0] if found else None

    def one(self, *tags: str) -> "Element":
        if (child := self.optional(*tags)) is None:
            raise self.error(f"<{self.tag}> lacks {' or '.join(f'<{tag}>' for tag in tags)}")
        return child


def closed_elements(path: FilePath, root_tag: str) -> Iterator[Element]:
    """Yield the elements of a plain or gzipped file as they close, and so the root last.

    A caller that has read an element's texts may clear them, to save memory.
    """
    parser = expat.ParserCreate()
    parser.buffer_text = True
    open_elements: list[Element] = []
    closed: list[Element] = []
    skipped_lines = 0  # XML allows nothing before its declaration, but people leave empty lines

    def refuse(cause: str) -> NoReturn:
        raise XmlError(f"{path}, line {parser.CurrentLineNumber + skipped_lines}: {cause}")

    def begin(tag: str, attributes: dict[str, str]) -> None:
        element = Element(tag, attributes, path, parser.CurrentLineNumber + skipped_lines)
        if len(open_elements) >= MOST_DEPTH:
            refuse(f"elements are nested more than {MOST_DEPTH} deep")
        if open_elements:
            open_elements[-1].children.append(element)
        elif tag != root_tag:
            refuse(f"expected <{root_tag}>, not <{tag:.60}>")
        open_elements.append(element)

    def refuse_entity(name: str, *_: object) -> NoReturn:
        refuse(f"entities such as {name!r:.60} are not read; write their text in place")

    parser.StartElementHandler = begin
    parser.EndElementHandler = lambda _: closed.append(open_elements.pop())
    parser.CharacterDataHandler = lambda text: open_elements[-1].texts.append(text)
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
    try:
        # The file declares its own encoding, so expat gets its bytes, unless they are no text.
        for index, block in enumerate(text_blocks(path, unless_binary)):
            text = block if index else block.lstrip()
            skipped_lines += block.count("\n", 0, len(block) - len(text))
            parser.Parse(text.encode(errors="surrogateescape"))
            yield from closed
            closed.clear()
        parser.Parse(b"", True)
    except expat.ExpatError as error:
        refuse(f"this is not well-formed XML: {expat.ErrorString(error.code)}")
    except DecPomdpError:
        raise
    except (LookupError, ValueError) as error:
        refuse(f"its declared encoding is not read ({error}); save the file as UTF-8")
    yield from closed


def read_xml(path: FilePath, root_tag: str) -> Element:
    *_, root = closed_elements(path, root_tag)
    return root
