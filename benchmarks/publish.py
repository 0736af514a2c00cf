"""Measure sections of docs/measurements.md again: python -m benchmarks.publish [NAME ...].

A section shows one command. This runs it, and puts the tables that it prints in place of the
section's tables. Without a name, the sections and their commands are listed.
"""

import argparse
import re
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAGE = ROOT / "docs" / "measurements.md"

SECTION = re.compile(r"^### (.*)\n(?:(?!#+ ).*\n)*", re.MULTILINE)
COMMAND = re.compile(r"^```sh\npython (.*)\n```$", re.MULTILINE)
TABLE = re.compile(r"(?:^\|.*\|\n)+", re.MULTILINE)
NOT_MEASURED = re.compile(r"\| (nan|absent) \|")  # as when a rival is not installed


def anchor(heading: str) -> str:
    """Return the name by which links find a heading."""
    return re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-")


def sections(page: str) -> dict[str, str]:
    """Return the text of each section, under its anchor."""
    return {anchor(found[1]): found[0] for found in SECTION.finditer(page)}


def arguments(section: str) -> list[str]:
    """Return what the section's command passes to Python."""
    (command,) = COMMAND.findall(section)
    return shlex.split(command)


def measure(section: str) -> str:
    """Run the section's command, show its output as it comes, and return it."""
    lines = []
    command = [sys.executable, "-u", "-X", "utf8", *arguments(section)]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, encoding="utf-8") as run:
        for line in run.stdout:
            print(line, end="", flush=True)
            lines.append(line)
    if run.returncode:
        sys.exit("The command failed, so its section stays as it was.")
    return "".join(lines)


def rewritten(section: str, output: str) -> str:
    """Return the section with the tables of `output`, provided that they are all there."""
    tables, wanted = TABLE.findall(output), len(TABLE.findall(section))
    if len(tables) != wanted:
        sys.exit(f"The section has {wanted} tables, but the output has {len(tables)}.")
    if NOT_MEASURED.search(output):
        sys.exit("A figure was not measured, so the section stays as it was.")
    return TABLE.sub(lambda _: tables.pop(0), section)


def publish(name: str, page: Path = PAGE, saved: Path | None = None) -> None:
    """Rewrite one section from a new run of its command, or from the `saved` output of one."""
    output = saved.read_text("utf-8") if saved else measure(sections(page.read_text("utf-8"))[name])
    text = page.read_text("utf-8")  # it may have been edited during a long run
    section = sections(text)[name]
    page.write_text(text.replace(section, rewritten(section, output)), "utf-8")


def main() -> None:
    known = sections(PAGE.read_text("utf-8"))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="a section, as in a link to it")
    parser.add_argument("--saved", type=Path, help="the output of an earlier run of its command")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in known]:
        parser.error(f"there is no section {unknown[0]!r}; give no name to list them")
    if options.saved and len(options.names) != 1:
        parser.error("--saved holds the output of one section")
    for name in options.names:
        publish(name, saved=options.saved)
    if not options.names:
        for name, section in known.items():
            print(f"{name:32} python {shlex.join(arguments(section))}")


if __name__ == "__main__":
    main()
