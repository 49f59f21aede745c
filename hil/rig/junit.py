"""JUnit XML. pytest's own would show a run that was interrupted, or wholly skipped, as green."""

from xml.etree.ElementTree import Element, SubElement, indent, tostring

from attestation.errors import printable
from hil.rig.results import Case, Results

_TAG_OF = {"failed": "failure", "error": "error", "interrupted": "error", "skipped": "skipped"}


def junit_xml(results: Results) -> str:
    cases = list(results.tests)
    if results.verdict in ("incomplete", "error"):
        cases.append(Case(id="rig::whole_run", outcome="error", reason=results.reason))
    tags = [_TAG_OF.get(case.outcome) for case in cases]
    root = Element("testsuites")
    suite = _add(
        root,
        "testsuite",
        name=results.target,
        tests=len(cases),
        failures=tags.count("failure"),
        errors=tags.count("error"),
        skipped=tags.count("skipped"),
        time=results.seconds,
        timestamp=results.started,
    )
    _properties(suite, [("machine", results.machine), ("verdict", results.verdict), ("hbw", results.hbw)])
    for case, tag in zip(cases, tags, strict=True):
        file, _, name = case.id.partition("::")
        module = file.removesuffix(".py").replace("/", ".")
        element = _add(suite, "testcase", classname=module, name=name, time=case.seconds)
        _properties(element, [(entry.name, entry.value) for entry in case.measurements])
        if tag:
            lines = (printable(line, 1000) for line in case.details.splitlines())
            _add(element, tag, message=case.reason or case.outcome).text = "\n".join(lines)
    indent(root)
    return tostring(root, encoding="unicode", xml_declaration=True) + "\n"


def _properties(parent: Element, pairs: list[tuple[str, object]]) -> None:
    if pairs:
        properties = _add(parent, "properties")
        for name, value in pairs:
            _add(properties, "property", name=name, value=value)


def _add(parent: Element, tag: str, /, **attributes: object) -> Element:
    """XML has no way to write most control characters."""
    return SubElement(parent, tag, {key: printable(str(value), 1000) for key, value in attributes.items()})
