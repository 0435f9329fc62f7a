"""Has the release write the files in pinned/, other than the policy and the settings.

    PYTHONPATH=tests python -m release.generate

Run it to pin more of the release. It never runs today's commands, so it cannot bless a change.
"""

import tempfile
from pathlib import Path

from release.installation import observe, run_module
from release.released_database import PINNED, REPORTS
from release.streams import sent_and_received
from support.databases import KINDS, new_url
from support.release import COMMIT, released


def main():
    release = released()
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        urls = [new_url(kind, first) for kind in KINDS]
        run_module(release, "write_database", release.site, *urls)
        for name, options in REPORTS.items():
            kind = Path(name).suffix[1:]
            text = release.run("report", f"--db={urls[0]}", f"--format={kind}", *options)
            (PINNED / name).write_text(text, "utf-8")
        streams = sent_and_received(Path(first))
        lines = [
            f"# What release {COMMIT[:7]} offers. Written by generate.py.",
            *run_module(release, "command_line", "list"),
            *observe(release, Path(second), *streams),
            *run_module(release, "python_names", *streams),
            *run_module(release, "stored_metrics"),
        ]
    (PINNED / "interface.txt").write_text("".join(f"{line}\n" for line in lines), "utf-8")
    refused = run_module(release, "command_line", "try", PINNED / "interface.txt")
    assert not refused, "\n".join(["the release itself refuses:", *refused])


if __name__ == "__main__":
    main()
