"""Reads the manual's pages, and runs their examples.

In a guide page, every `python` and `sh` block runs, in order, in a folder that holds `examples/`.
The Python blocks share their names, and start with `spark`. What a block prints stands in a `text`
block right after it; for the command, that is its result and its notes, without the progress.
A block under the line `<!-- not run: REASON -->` is left alone.

`make guide-outputs PAGE=choose-k` writes what the examples print into the page.
"""

import io
import re
import shlex
import subprocess
from collections import Counter
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import NamedTuple

from sparkproto.cli.main import main
from sparkproto.spark.session import has_context

#: Besides `sparkproto`, an `sh` block may only look at files.
VIEWERS = ("cat", "head", "ls")

_BODY = r"(?:(?!```).*\n)*"
_BLOCK = re.compile(
    r"^(?P<skipped><!-- not run: .+ -->\n+)?"
    rf"(?P<source>```(?P<language>\w*)\n(?P<code>{_BODY})```\n)"
    rf"(?:\n*```text\n(?P<shown>{_BODY})```\n)?",
    re.MULTILINE,
)


class Example(NamedTuple):
    language: str
    code: str
    shown: str
    line: int  #: of the opening fence
    output_span: tuple[int, int]  #: where the page shows the output, or would


def examples(text):
    return [
        Example(
            block["language"],
            block["code"],
            block["shown"] or "",
            text.count("\n", 0, block.start("source")) + 1,
            (block.end("source"), block.end()),
        )
        for block in _BLOCK.finditer(text)
        if block["language"] in ("python", "sh") and not block["skipped"]
    ]


def commands(code):
    lines = code.replace("\\\n", " ").splitlines()
    found = [words for line in lines if (words := shlex.split(line, comments=True))]
    for program, *_ in found:
        if program not in ("sparkproto", *VIEWERS):
            raise ValueError(f"{program} is not run; put <!-- not run: REASON --> above its block")
    return found


@contextmanager
def working_in(spark, folder):
    """Make Spark take relative paths from `folder`: its JVM does not follow a `chdir`."""
    if not has_context(spark):
        yield
        return
    hadoop = spark._jvm.org.apache.hadoop.fs
    files = hadoop.FileSystem.getLocal(spark._jsc.hadoopConfiguration())
    before = files.getWorkingDirectory()
    files.setWorkingDirectory(hadoop.Path(folder.as_uri()))
    try:
        yield
    finally:
        files.setWorkingDirectory(before)


def with_outputs(text, names, filename="page"):
    """`text` as it should be: each example followed by what it prints. Fills `names`."""
    parts, done = [], 0
    for example in examples(text):
        printed = io.StringIO()
        with redirect_stdout(printed):
            if example.language == "python":
                # The padding makes a traceback give the line in the page.
                exec(compile("\n" * example.line + example.code, filename, "exec"), names)
            else:
                for words in commands(example.code):
                    _run_command(words, printed)
        output = "\n".join(line.rstrip() for line in printed.getvalue().splitlines()).strip("\n")
        start, end = example.output_span
        parts += [text[done:start], f"\n```text\n{output}\n```\n" if output else ""]
        done = end
    return "".join(parts) + text[done:]


def _run_command(words, printed):
    if words[0] in VIEWERS:
        printed.write(subprocess.check_output(words, encoding="utf-8-sig"))
        return
    with redirect_stderr(io.StringIO()) as said, redirect_stdout(io.StringIO()) as result:
        status = main(words[1:])  # In this process, so that it uses the tests' session.
    if status:
        raise RuntimeError(f"{shlex.join(words)} failed:\n{said.getvalue()}")
    notes = re.findall(r"^note: .*\n", said.getvalue(), re.MULTILINE | re.IGNORECASE)
    printed.write("".join(notes) + result.getvalue())


def prose(text):
    """`text` without its fenced blocks."""
    return re.sub(rf"^```\w*\n{_BODY}```$", "", text, flags=re.MULTILINE)


def links(text):
    """The targets of a page's links and images, but for those on the web."""
    targets = re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`]*`", "", prose(text)))
    return [target for target in targets if not re.match(r"\w+:", target)]


def anchors(text):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose(text), re.MULTILINE)
    titles = (re.sub(r"\]\(.*?\)", "", heading).lower() for heading in headings)
    counts = Counter(re.sub(r"[^\w\- ]", "", title).replace(" ", "-") for title in titles)
    return {f"{name}-{n}" if n else name for name, count in counts.items() for n in range(count)}
