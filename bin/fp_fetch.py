#!/usr/bin/env python3
"""Fetch the pinned HCP1065 tract atlas, or a URL, through the download cache into a folder.

Example: fp_fetch.py hcp1065 --out atlas
"""

import shutil
from pathlib import Path

from fiberparc import cli
from fiberparc.io.atomic import whole_folder
from fiberparc.io.download import located

parser = cli.parser(__doc__)
parser.add_argument("what", help="hcp1065, or a URL")
parser.add_argument("--out", type=Path, required=True, help="a folder")


def main(args: cli.Arguments) -> None:
    path = located(args.what)
    with whole_folder(args.out, "download") as folder:
        for own in filter(Path.exists, (path, path.with_name(path.name + ".txt"))):
            shutil.copyfile(own, folder / own.name)


if __name__ == "__main__":
    cli.run(parser, main)
