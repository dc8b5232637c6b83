"""A run's outcome as JUnit XML, for a CI server."""

from xml.etree.ElementTree import Element, SubElement, indent, tostring

from ..configs.experiments.run_folder import Summary, Verdict


def junit_xml(summary: Summary, title: str) -> bytes:
    """One test case for the run's completion, and one for each expectation."""
    completed = Verdict("completed", summary.failure is None, summary.failure or "ran to its end")
    verdicts = [completed, *summary.expectations]
    failures = sum(not verdict.passed for verdict in verdicts)
    root = Element("testsuites")
    counts = {"tests": str(len(verdicts)), "failures": str(failures), "errors": "0"}
    suite = SubElement(root, "testsuite", counts, name=_printable(title))
    for verdict in verdicts:
        case = SubElement(suite, "testcase", classname=_printable(title), name=verdict.name)
        if verdict.passed:
            SubElement(case, "system-out").text = _printable(verdict.detail)
        else:
            SubElement(case, "failure", message=_printable(verdict.detail))
    indent(root)
    return tostring(root, encoding="utf-8", xml_declaration=True) + b"\n"


def _printable(text: str) -> str:
    """XML can't hold control characters, even escaped."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
